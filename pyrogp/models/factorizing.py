"""What the models for many inputs and any likelihood share: their data, priors and kinds of prediction."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.kernels import RBF, Matern
from pyrogp.likelihoods.base import LIKELIHOODS, Likelihood
from pyrogp.models import data, mixing
from pyrogp.models.priors import draw_standardized, log_normal, normal, on_device
from pyrogp.results import Fit, Prediction, plots
from pyrogp.results.linked import LinkedPrediction
from pyrogp.sparse.inducing import spread_of

NAMES = ("bernoulli", "poisson", "volatility", "ordinal", "gaussian", "student_t")
SITES = ("loc", "scale", "length_scale", "noise_scale", "df", "cutpoints")
Values = Mapping[str, Tensor]


def read(x: ArrayLike, y: ArrayLike, likelihood: str, device: torch.device | None) -> dict[str, Any]:
    """The observed rows, as fields of a predictor."""
    table = data.Table.read(x, y, device)
    LIKELIHOODS[likelihood].check(table.y)
    return table.observed()


def default_priors(x: Tensor, y: Tensor, likelihood: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """A length scale is about its input's spread, times √d so that typical distances do not grow with d."""
    spread = spread_of(x)
    priors: dict[str, Any] = {
        "length_scale": dist.LogNormal((spread * x.shape[1] ** 0.5).log(), 1.0).to_event(1)
    }
    if likelihood in ("gaussian", "student_t"):
        loc, scale = data.location_and_scale(y)
        priors |= {"noise_scale": log_normal(math.log(0.3 * scale), 1.5)} | (
            {"df": 4.0} if likelihood == "student_t" else {}
        )
    else:
        loc, scale = LIKELIHOODS[likelihood].guess(y).mean().item(), 1.0
    priors |= {"loc": normal(loc, 2.5 * scale), "scale": log_normal(math.log(scale), 1.0)}
    if likelihood == "ordinal":  # The first cutpoint, and the logarithms of the gaps after it.
        steps = dist.Normal(
            y.new_zeros(num_cutpoints(y)), 1.0 + 2.0 * (torch.arange(num_cutpoints(y)).to(y) == 0)
        )
        priors |= {
            "loc": 0.0,
            "cutpoints": dist.TransformedDistribution(steps.to_event(1), dist.transforms.OrderedTransform()),
        }
    priors |= data.check_priors(given, tuple(priors), vectors=("length_scale", "cutpoints"))
    return on_device(priors, x.device)


def num_cutpoints(y: Tensor) -> int:
    return max(int(y.max()), 1)


def sample_parameters(x: Tensor, priors: Mapping[str, Any], cutpoints: int) -> dict[str, Tensor]:
    shapes = {"length_scale": (x.shape[1],), "cutpoints": (cutpoints,)}
    return {name: draw_standardized(name, priors, shapes.get(name, ())) for name in SITES if name in priors}


def kernel_of(nu: float, values: Values) -> RBF | Matern:
    parameters = values["length_scale"], values["scale"]
    return RBF(*parameters, ard=True) if math.isinf(nu) else Matern(nu, *parameters, ard=True)


def observation(likelihood: str, values: Values) -> Likelihood:
    """The likelihood of rows, under parameters that may have an axis of draws."""
    kind, batch = LIKELIHOODS[likelihood], values["scale"].dim()
    return kind(**{name: values[name].unsqueeze(batch) for name in kind.parameters})


def prediction(
    x: Tensor, parts: Sequence[mixing.Part], likelihood: str, draws: Values, num_draws: int, noise: bool
) -> Prediction:
    """From the latent field's parts."""
    whole = mixing.joined(parts)
    if likelihood == "gaussian" and noise:
        whole = mixing.with_noise(whole, draws["noise_scale"].to(x)[:, None])
    latent = mixing.mixture(x, [whole], num_draws)
    if likelihood == "gaussian":
        return latent
    return LinkedPrediction(
        latent, likelihood, {k: draws[k].to(x) for k in LIKELIHOODS[likelihood].parameters}, noise
    )


def plot_profiles(predictor: Any, fit: Fit) -> Any:
    """The signal along each of up to six inputs, those of shortest length scale first, the rest at their
    median.
    """
    x = predictor.x
    relevance = x.std(0) / fit.samples["length_scale"].flatten(0, 1).median(0).values.to(x)
    chosen = relevance.argsort(descending=True)[:6].tolist()
    figure, axes = plots.figure(
        -(-len(chosen) // 3), min(len(chosen), 3), (9.0 if len(chosen) == 1 else 4.0, 3.0), sharey=True
    )
    for ax, column in zip(axes, chosen, strict=False):
        points = x.median(0).values.repeat(200, 1)
        points[:, column] = torch.linspace(
            x[:, column].min().item(), x[:, column].max().item(), 200, dtype=x.dtype
        )
        axis = data.for_axis(points[:, column], predictor.epoch)
        signal = fit.predict(axis if predictor.epoch else points, num_draws=60)
        if x.shape[1] == 1 and predictor.likelihood != "ordinal":
            y = predictor.y.abs() if predictor.likelihood == "volatility" else predictor.y
            ax.plot(data.for_axis(x[:, 0], predictor.epoch), y.cpu(), ".", color="0.4", markersize=2.5)
        plots.band(ax, axis, signal.mean, *signal.interval(0.95), label="signal")
        ax.set_xlabel(predictor.names[column] if predictor.names else f"x{column}")
    for ax in axes[len(chosen) :]:
        ax.remove()
    axes[0].set_ylabel("signal")
    return figure
