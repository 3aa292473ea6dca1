"""How observations depend on a latent field ``f``."""

from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import describe_rows
from pyrogp.likelihoods.ordered_probit import OrderedProbit


def _scipy(name: str, *args: Tensor) -> Tensor:
    import scipy.special

    return torch.from_numpy(getattr(scipy.special, name)(*(a.cpu().numpy() for a in args))).to(args[0].device)


class Likelihood:
    """Built from its ``parameters`` by name, which broadcast against ``f``."""

    parameters: ClassVar[tuple[str, ...]] = ()
    discrete = True

    def __init__(self, **values: Tensor) -> None:
        self.values = values

    def __call__(self, f: Tensor) -> Any:
        """The distribution of y given f."""
        raise NotImplementedError

    def signal(self, f: Tensor) -> Tensor:
        """What a user would call the signal. It rises with f."""
        raise NotImplementedError

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def check(y: Tensor) -> None:
        """Refuse impossible observations. NaN is missing."""
        raise NotImplementedError

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        """A finite value of f that would explain y."""
        raise NotImplementedError

    def slopes(self, y: Tensor, f: Tensor) -> Tensor:
        """The first derivative in f of each log likelihood, and minus the second, stacked."""
        with torch.enable_grad():
            f = f.detach().requires_grad_()
            (first,) = torch.autograd.grad(self(f).log_prob(y).sum(), f, create_graph=True)
            return torch.stack([first.detach(), -torch.autograd.grad(first.sum(), f)[0]])


def _refuse(bad: Tensor, y: Tensor, kind: str) -> None:
    if (bad := bad & ~y.isnan()).any():
        raise ValueError(f"y must hold {kind}, but is {y[bad][0].item()} in {describe_rows(bad)}.")


class Poisson(Likelihood):
    """Counts with the rate exp(f)."""

    def __call__(self, f: Tensor) -> Any:
        return dist.Poisson(f.exp())

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.gammaincc(y + 1, f.exp())

    @staticmethod
    def check(y: Tensor) -> None:
        _refuse((y < 0) | (y != y.round()), y, "counts")

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        return (y + 0.5 * min(1.0, y.mean().item() + 1 / y.numel())).log()


class NegativeBinomial(Poisson):
    """Counts with the mean μ = exp(f) and the variance μ + μ² / concentration."""

    parameters = ("concentration",)

    def __call__(self, f: Tensor) -> Any:
        concentration = self.values["concentration"]
        return dist.NegativeBinomial(concentration, logits=f - concentration.log())

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        concentration = self.values["concentration"]
        return _scipy("betainc", concentration, y + 1, torch.sigmoid(concentration.log() - f))


class Bernoulli(Likelihood):
    """Labels that are 1 with the probability sigmoid(f)."""

    def __call__(self, f: Tensor) -> Any:
        return dist.Bernoulli(logits=f)

    def signal(self, f: Tensor) -> Tensor:
        return f.sigmoid()

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.where(y >= 1, 1.0, torch.sigmoid(-f))

    @staticmethod
    def check(y: Tensor) -> None:
        _refuse((y != 0) & (y != 1), y, "the labels 0 and 1")

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        return ((y + (y.sum() + 0.5) / (y.numel() + 1)) / 2).logit()


class Ordinal(Likelihood):
    """Classes that count the cutpoints below f plus standard normal noise."""

    parameters = ("cutpoints",)

    def __call__(self, f: Tensor) -> Any:
        return OrderedProbit(f, self.values["cutpoints"])

    def signal(self, f: Tensor) -> Tensor:
        return f

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        probs = self(f).probs
        return (probs * (torch.arange(probs.shape[-1]).to(y) <= y[..., None])).sum(-1)

    @staticmethod
    def check(y: Tensor) -> None:
        _refuse((y < 0) | (y != y.round()) | (y > 200), y, "class numbers 0, 1, 2, ...")

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        return torch.zeros_like(y)


class Gaussian(Likelihood):
    """f plus normal noise."""

    parameters: ClassVar[tuple[str, ...]] = ("noise_scale",)
    discrete = False

    def __call__(self, f: Tensor) -> Any:
        return dist.Normal(f, self.values["noise_scale"])

    def signal(self, f: Tensor) -> Tensor:
        return f

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return self(f).cdf(y)

    @staticmethod
    def check(y: Tensor) -> None:
        """Any finite value is possible."""


class StudentT(Gaussian):
    """f plus heavy-tailed noise."""

    parameters = ("noise_scale", "df")

    def __call__(self, f: Tensor) -> Any:
        return dist.StudentT(self.values["df"], f, self.values["noise_scale"])

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return _scipy("stdtr", self.values["df"], (y - f) / self.values["noise_scale"])


class Volatility(Gaussian):
    """Zero-mean normal returns whose standard deviation is exp(f)."""

    parameters = ()

    def __call__(self, f: Tensor) -> Any:
        return dist.Normal(0.0, f.exp())

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        if not y.any():
            raise ValueError("y is constant at 0, so it has no volatility to fit. Check the column.")
        return 0.5 * ((y.square() + y.square().mean()) / 2).log()


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "ordinal": Ordinal,
    "gaussian": Gaussian,
    "student_t": StudentT,
    "volatility": Volatility,
}
