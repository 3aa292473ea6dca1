"""A dense Gaussian process with a length scale for each input, under any of six likelihoods."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyro
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, check_choice
from pyrogp.distributions import DenseGP
from pyrogp.infer import HMCStep, JointLaplace, RandomWalk, SurrogateData, Whitened, interweave
from pyrogp.models import data, factorizing, mixing
from pyrogp.models.factorizing import Values
from pyrogp.models.methods import gibbs_method, run_method
from pyrogp.models.observed import ObservedRows
from pyrogp.results import Fit, Prediction

_STRATEGIES = ("centered", "whitened", "asis", "surrogate", "khr")


def latent_model(latent: "LatentPredictor", priors: Mapping[str, Any], collapse: bool) -> None:
    """With ``collapse``, a field under Gaussian noise is integrated out."""
    values = factorizing.sample_parameters(latent.x, priors, factorizing.num_cutpoints(latent.y))
    if collapse:
        pyro.sample("y", latent.marginal(values), obs=latent.y)
        return
    f = pyro.sample("f", latent.field(values))
    pyro.sample(
        "y", factorizing.observation(latent.likelihood, values)(f[latent.sites[1]]).to_event(1), obs=latent.y
    )


def strategy(name: str, sites: list[str]) -> list[Any]:
    """Section 4.3 of the paper: HMC with the prior's mass for the field, and random walks for the rest."""
    own = [site for site in sites if site.startswith(("loc", "scale", "length_scale"))]
    rest = [site for site in sites if site not in own and site != "f"]
    choices: dict[str, list[Any]] = {
        "centered": [(own, RandomWalk())],
        "whitened": [(own, Whitened(RandomWalk(), "f"))],
        "asis": interweave(own, RandomWalk(), "f"),
        "surrogate": [(own, SurrogateData(RandomWalk(), "f"))],
        "khr": [(own, JointLaplace("f"))],
    }
    blocks = choices[name] * bool(own)
    if name == "khr" and rest:  # The field's level and the cutpoints, for one, move only together.
        blocks.append((rest, JointLaplace("f")))
    if name != "khr" or not own:
        blocks.append(("f", HMCStep("prior")))
    return blocks + [(rest, RandomWalk())] * bool(rest)


class LatentGP:
    """Classification, counts, volatility, ordinal data and robust regression, for up to a few thousand rows.

    Args:
        likelihood: "bernoulli" (logistic), "poisson", "volatility" (y has the standard deviation exp f),
            "ordinal" (probit, for the classes 0, 1, ...), "gaussian" or "student_t".
        nu: The Matérn smoothness; by default, the RBF kernel.
        priors: Replacements, each a Pyro distribution or a fixed value in the data's units, for ``loc``,
            ``scale``, ``length_scale``, and the likelihood's ``noise_scale``, ``df`` or ``cutpoints``.
        device: Where to compute; by default, where the data are.

    Reference:
        Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference methods for
        Gaussian process models".
    """

    def __init__(
        self,
        likelihood: str = "bernoulli",
        *,
        nu: float = math.inf,
        priors: Mapping[str, Any] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_choice(likelihood, "likelihood", factorizing.NAMES)
        if not nu > 0:
            raise ValueError(f"nu must be positive, but is {nu}.")
        self._likelihood, self._nu, self._device = likelihood, float(nu), data.as_device(device)
        self._priors = data.check_priors(priors, factorizing.SITES, vectors=("length_scale", "cutpoints"))

    def fit(
        self, x: ArrayLike, y: ArrayLike, method: str = "nuts", seed: int | None = None, **options: Any
    ) -> Fit:
        """Fit the model.

        Args:
            x: Inputs of shape (n, d), in any order and with repeats.
            y: The observations; NaN is missing.
            method: "nuts", "svi", or the Gibbs strategy "centered", "whitened", "asis", "surrogate" or "khr".
            seed: The same seed gives the same fit.
            **options: For "svi", ``max_steps``, ``num_samples`` and ``learning_rate``. For the others, those
                of :func:`pyrogp.sample`.
        """
        check_choice(method, "method", ("nuts", "svi", *_STRATEGIES))
        latent = LatentPredictor(
            **factorizing.read(x, y, self._likelihood, self._device), likelihood=self._likelihood, nu=self._nu
        )
        priors = factorizing.default_priors(latent.x, latent.y, self._likelihood, self._priors)
        collapse = self._likelihood == "gaussian" and method not in _STRATEGIES
        own = {name: gibbs_method(name, functools.partial(strategy, name)) for name in _STRATEGIES}
        return run_method(
            functools.partial(latent_model, latent, priors, collapse), latent, method, seed, options, own
        )


@dataclass(frozen=True, eq=False)
class LatentPredictor(ObservedRows):
    """The observed rows, sorted. The field lives on their distinct inputs."""

    name = "LatentGP"
    likelihood: str
    nu: float

    @cached_property
    def sites(self) -> tuple[Tensor, Tensor]:
        """The distinct inputs, and each row's."""
        return self.x.unique(dim=0, return_inverse=True)

    def field(self, values: Values) -> DenseGP:
        return DenseGP(self.sites[0], factorizing.kernel_of(self.nu, values), loc=values["loc"][..., None])

    def marginal(self, values: Values) -> Any:
        return self.field(values).marginal(values["noise_scale"][..., None], at=self.x)

    def predict(
        self, draws: dict[str, Tensor], num_draws: int, x_new: Any, noise: bool, **given: Any
    ) -> Prediction:
        x = self.read_new(x_new, given)
        parts, repeats = [], -(-num_draws // len(draws["scale"]))
        for values in mixing.in_blocks(draws, 2**21 // (len(self.x) + len(x)) ** 2, self.x):
            if "f" in values:
                signal = self.field(values).predict(values["f"], x)
            else:
                signal = self.marginal(values).posterior(self.y).predict(x)
            parts.append(mixing.part_of(signal, repeats, joint=len(x) <= mixing.MOST_JOINT))
        return factorizing.prediction(x, parts, self.likelihood, draws, num_draws, noise)

    def pointwise(self, draws: Values) -> Tensor:
        parts = []
        for values in mixing.in_blocks(draws, 2**21 // len(self.x) ** (1 if "f" in draws else 2), self.x):
            if "f" in values:
                f = values["f"][:, self.sites[1]]
                parts.append(factorizing.observation(self.likelihood, values)(f).log_prob(self.y))
            else:  # In the marginal, the jitter is part of each row's noise.
                marginal = self.marginal(values)
                signal = marginal.posterior(self.y).predict(self.x)
                jitter = marginal.field.jitter * values["scale"][:, None].square()
                noise_scale = (marginal.noise_scale.square() + jitter).sqrt()
                parts.append(mixing.left_out(self.y, signal.mean, signal.variance - jitter, noise_scale))
        return torch.cat(parts)

    def log_likelihood(self, draws: Values) -> Tensor:
        if "f" in draws:
            return super().log_likelihood(draws)
        return torch.cat(
            [self.marginal(values).log_prob(self.y) for values in mixing.in_blocks(draws, 1, self.x)]
        )

    def plot(self, fit: Fit) -> Any:
        return factorizing.plot_profiles(self, fit)
