"""Simulation-based calibration (Talts et al. 2018) through ``pyrogp.fit`` and ``pyrogp.Predictive``.

Truths come from the contract suite's dense covariances. Independent replicates share one fit, in a plate.
"""

import pyro
import pyro.distributions as dist
import scipy.stats
import torch

import pyrogp

PRIORS = {"length_scale": (0.0, 0.5), "scale": (-0.3, 0.6)}  # Of their logarithms.
NOISE = 0.4
LOG_RATE = 1.5


def model(case, noise, count, y=None):
    with pyro.plate("replicates", count):
        length_scale, scale = (pyro.sample(name, dist.LogNormal(*prior)) for name, prior in PRIORS.items())
        field = case.field(length_scale, scale)
        if noise == "integrated":
            return pyro.sample("y", field.marginal(NOISE), obs=y)
        f = pyro.sample("f", field)
        observation = dist.Normal(f, NOISE) if noise == "normal" else dist.Poisson((LOG_RATE + f).exp())
        return pyro.sample("y", observation.to_event(field.event_dim), obs=y)


def simulate(case, noise, count):
    """The observations, and the true value of each quantity whose rank is taken."""
    truth = {name: dist.LogNormal(*prior).sample((count,)) for name, prior in PRIORS.items()}
    shape = case.field(1.0, 1.0).event_shape
    draws = []
    for length_scale, scale in zip(*truth.values(), strict=True):
        values, vectors = torch.linalg.eigh(case.with_moved(length_scale, scale))
        draws.append(vectors @ (values.clamp(min=0).sqrt() * torch.randn(len(values))))
    old, new = torch.stack(draws).tensor_split([shape.numel()], 1)
    y = torch.poisson((LOG_RATE + old).exp()) if noise == "counts" else old + NOISE * torch.randn_like(old)
    return y.reshape(count, *shape), truth | of_field(new)


def of_field(f):
    """One new site, and a contrast that depends on the joint distribution of all."""
    signs = (-1.0) ** torch.arange(f.shape[-1])
    return {"first new site": f[..., 0], "contrast": f @ signs}


def ranks(case, noise, count, seed, **options):
    """For each quantity, where each replicate's truth falls among its posterior draws, from 0 to 1."""
    y, truth = simulate(case, noise, count)
    fit = pyrogp.fit(model, case, noise, count, y, seed=seed, progress_bar=False, **options)
    predictive = pyrogp.Predictive(model, fit, case, noise, count, y, num_draws=100, progress_bar=False)
    draws = predictive(case.moved(), noise, count)
    draws |= of_field(draws["y_signal" if noise == "integrated" else "f"].flatten(2))
    return {name: ((draws[name] < value).sum(0) + torch.rand(count)) / 101 for name, value in truth.items()}


def pooled(rounds):
    return {name: torch.cat([each[name] for each in rounds]) for name in rounds[0]}


def least_p_value(uniforms):
    """Of two-sided tests that ranks are neither shifted, nor too near the middle or the ends."""
    scores = torch.special.ndtri(uniforms)
    of_mean = scipy.stats.norm.cdf(scores.sum() / len(scores) ** 0.5)
    of_spread = scipy.stats.chi2.cdf(scores.square().sum(), len(scores))
    return 2 * min(of_mean, 1 - of_mean, of_spread, 1 - of_spread)
