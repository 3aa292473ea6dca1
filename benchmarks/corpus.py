"""Simulated Pyro models on which to judge an approximation: ordinary ones, hard ones and three surveys.

A case puts a *predictor* under a *likelihood*. Both are functions that draw their own sites, so each case is
a plain Pyro model, and its data are one run of that model with the hyperparameters held at known values.
"""

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from pyrogp import Adjacency, Grid, NeighborGraph
from pyrogp.distributions import BYM2, ICAR, NNGP, RFFTGP, DenseGP, OrnsteinUhlenbeck, StateSpaceGP
from pyrogp.kernels import RBF, Matern
from pyrogp.likelihoods import OrderedProbit, Tweedie

Predictor = Callable[[], Tensor]
Likelihood = Callable[[Tensor], dist.TorchDistribution]

#: The values behind the data, unless a case gives its own.
TRUTH = {
    "level": 0.0,
    "slope": 0.5,
    "scale": 1.0,
    "length_scale": 0.2,
    "mixing": 0.6,
    "effect_scale": 0.6,
    "noise": 0.3,
    "concentration": 3.0,
    "dispersion": 2.0,
    "power": 1.5,
    "gate": 0.3,
    "first_cut": -0.8,
    "gaps": [0.9, 0.9],
}


def normal(name, scale, *shape):
    return pyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def half_normal(name, scale=2.0):
    return pyro.sample(name, dist.HalfNormal(scale))


def log_normal(name, median, spread=1.0):
    return pyro.sample(name, dist.LogNormal(math.log(median), spread))


def level():
    return normal("level", 3.0)


def matern(smoothness=1.5):
    return Matern(smoothness, log_normal("length_scale", 0.2), half_normal("scale"))


# Predictors. Each of these functions draws the inputs, and returns the part of a model that reads them.


def nngp(sites, rows_each=1, smoothness=1.5):
    graph = NeighborGraph(torch.rand(sites, 2), 10)
    rows = torch.arange(sites).repeat(rows_each)
    covariate = torch.randn(len(rows))

    def predictor():
        trend = level() + normal("slope", 2.0) * covariate
        return trend + pyro.sample("f", NNGP(graph, matern(smoothness)))[rows]

    return predictor


def dense(sites, dimensions=2):
    x = torch.rand(sites, dimensions)
    return lambda: level() + pyro.sample("f", DenseGP(x, matern()))


def lattice(side):
    nodes = torch.arange(side * side).reshape(side, side)
    across = torch.stack([nodes[:, :-1], nodes[:, 1:]], -1).reshape(-1, 2)
    down = torch.stack([nodes[:-1], nodes[1:]], -1).reshape(-1, 2)
    return Adjacency(torch.cat([across, down]), side * side)


def icar(side):
    adjacency = lattice(side)
    return lambda: level() + pyro.sample("f", ICAR(adjacency, half_normal("scale")))


def bym2(side):
    adjacency = lattice(side)

    def predictor():
        field = BYM2(adjacency, half_normal("scale"), pyro.sample("mixing", dist.Beta(1.0, 1.0)))
        return level() + pyro.sample("f", field)

    return predictor


def autoregression(steps):
    grid = Grid(steps, 1 / steps)

    def predictor():
        field = OrnsteinUhlenbeck(grid, log_normal("length_scale", 0.1), half_normal("scale"))
        return level() + pyro.sample("f", field)

    return predictor


def uneven_series(steps):
    times = torch.rand(steps).sort().values
    return lambda: level() + pyro.sample("f", StateSpaceGP(times, matern()))


def fft_series(steps):
    grid = Grid(steps, 1 / steps).padded(0.5)

    def predictor():
        kernel = Matern(1.5, log_normal("length_scale", 0.08, 0.3), half_normal("scale"))
        return level() + grid.crop(pyro.sample("f", RFFTGP(grid, kernel)))

    return predictor


def groups(count, rows_each):
    member = torch.arange(count).repeat(rows_each)
    return lambda: level() + normal("u", half_normal("scale"), count)[member]


def crossed(first, second, rows):
    in_first = torch.randint(first, (rows,))
    in_second = torch.randint(second, (rows,))

    def predictor():
        u = normal("u", half_normal("scale"), first)
        v = half_normal("effect_scale") * normal("v", 1.0, second)
        return level() + u[in_first] + v[in_second]

    return predictor


def random_slopes(count, rows_each):
    member = torch.arange(count).repeat(rows_each)
    covariate = torch.randn(len(member))

    def predictor():
        intercepts = level() + normal("u", half_normal("scale"), count)
        slopes = normal("slope", 2.0) + normal("v", half_normal("effect_scale"), count)
        return intercepts[member] + slopes[member] * covariate

    return predictor


def with_row_effects(build, size):
    smooth = build(size)

    def predictor():
        values = smooth()
        return values + normal("effect", half_normal("effect_scale", 1.0), len(values))

    return predictor


def class_effects(count, rows_each):
    """The logits of three classes, of which the first is the baseline."""
    member = torch.arange(count).repeat(rows_each)

    def predictor():
        logits = normal("level", 3.0, 2) + normal("u", half_normal("scale"), count, 2)[member]
        return torch.nn.functional.pad(logits, (1, 0))

    return predictor


def class_fields(sites):
    x = torch.rand(sites, 2)

    def predictor():
        field = DenseGP(x, matern())
        first = pyro.sample("f", field)
        return torch.stack([torch.zeros_like(first), first, pyro.sample("g", field)], -1)

    return predictor


def vague_covariate(count, rows_each):
    member = torch.arange(count).repeat(rows_each)
    covariate = torch.randn(len(member))

    def predictor():
        trend = level() + normal("slope", 25.0) * covariate
        return trend + normal("u", half_normal("scale", 1.0), count)[member]

    return predictor


def fixed_levels(count, rows_each):
    member = torch.arange(count).repeat(rows_each)
    batch = torch.randint(25, member.shape)
    return lambda: normal("level", 10.0, count)[member] + normal("u", half_normal("scale"), 25)[batch]


def vague_groups(count, rows_each):
    member = torch.arange(count).repeat(rows_each)
    return lambda: normal("level", 1000.0) + normal("u", log_normal("scale", 1.0, 3.0), count)[member]


def gamma_precision(count, rows_each):
    member = torch.arange(count).repeat(rows_each)

    def predictor():
        precision = pyro.sample("precision", dist.Gamma(0.01, 0.01))
        return normal("level", 100.0) + normal("u", precision.rsqrt(), count)[member]

    return predictor


def vague_field(sites):
    graph = NeighborGraph(torch.rand(sites, 2), 10)

    def predictor():
        kernel = Matern(1.5, log_normal("length_scale", 1.0, 2.0), log_normal("scale", 1.0, 2.0))
        return normal("level", 30.0) + pyro.sample("f", NNGP(graph, kernel))

    return predictor


def two_waves(sites):
    """Its data hold a slow wave and a weak fast one, which may be either signal or noise."""
    x = torch.linspace(0, 1, sites)

    def predictor():
        kernel = RBF(log_normal("length_scale", 0.1, 1.0), half_normal("scale"))
        return pyro.sample("f", DenseGP(x, kernel, jitter=1e-4))

    return predictor


def wave_data(sites):
    x = torch.linspace(0, 1, sites)
    return (5 * x).sin() + 0.46 * (42 * x).sin() + 0.2 * torch.randn(sites)


def mean_and_log_noise(steps):
    grid = Grid(steps, 1 / steps)
    times = torch.linspace(0, 1, steps)

    def predictor():
        mean = pyro.sample("f", StateSpaceGP(times, matern()))
        log_noise = pyro.sample("g", OrnsteinUhlenbeck(grid, 0.3, half_normal("effect_scale", 1.0)))
        return torch.stack([mean, level() + log_noise])

    return predictor


# Likelihoods.


def gaussian(predictor):
    return dist.Normal(predictor, half_normal("noise", 1.0))


def vague_gaussian(predictor):
    return dist.Normal(predictor, log_normal("noise", 1.0, 3.0))


def poisson(predictor):
    return dist.Poisson(predictor.exp())


def bernoulli(predictor):
    return dist.Bernoulli(logits=predictor)


def binomial(predictor):
    return dist.Binomial(8, logits=predictor)


def negative_binomial(predictor):
    concentration = log_normal("concentration", 3.0)
    return dist.NegativeBinomial(concentration, logits=predictor - concentration.log())


def tweedie(predictor):
    power = pyro.sample("power", dist.Uniform(1.05, 1.95))
    return Tweedie(predictor.exp(), log_normal("dispersion", 2.0), power)


def gamma(predictor):
    concentration = log_normal("concentration", 3.0)
    return dist.Gamma(concentration, concentration / predictor.exp())


def beta(predictor):
    concentration = log_normal("concentration", 10.0)
    return dist.Beta(concentration * predictor.sigmoid(), concentration * (-predictor).sigmoid())


def cutpoints():
    gaps = pyro.sample("gaps", dist.LogNormal(0.0, 0.7).expand([2]).to_event(1))
    return normal("first_cut", 1.0) + torch.cat([gaps.new_zeros(1), gaps.cumsum(0)])


def ordered_logit(predictor):
    return dist.OrderedLogistic(predictor, cutpoints())


def ordered_probit(predictor):
    return OrderedProbit(predictor, cutpoints())


def categorical(predictor):
    return dist.Categorical(logits=predictor)


def student(predictor):
    return dist.StudentT(2.0, predictor, half_normal("noise", 1.0))


def summed_poisson(predictor):
    return dist.Poisson(predictor.exp().reshape(-1, 8).sum(1))


def volatility(predictor):
    return dist.Normal(0.0, (predictor / 2).exp())


def zero_inflated(predictor):
    return dist.ZeroInflatedPoisson(predictor.exp(), gate=pyro.sample("gate", dist.Beta(2.0, 2.0)))


def varying_noise(predictor):
    return dist.Normal(predictor[0], predictor[1].exp())


class Case(NamedTuple):
    """How to make a predictor, its likelihood, what differs from ``TRUTH``, and any other source of data."""

    make_predictor: Callable[[], Predictor]
    likelihood: Likelihood
    truth: dict[str, float | list[float]]
    make_data: Callable[[], Tensor] | None = None


def case(make_predictor, likelihood, make_data=None, **truth):
    return Case(make_predictor, likelihood, truth, make_data)


ORDINARY = {
    "groups_gaussian": case(lambda: groups(30, 5), gaussian),
    "groups_counts": case(lambda: groups(40, 6), poisson, level=1.0),
    "groups_labels": case(lambda: groups(40, 25), bernoulli),
    "groups_binomial": case(lambda: groups(60, 2), binomial),
    "groups_gamma": case(lambda: groups(30, 6), gamma),
    "groups_beta": case(lambda: groups(30, 6), beta, concentration=12.0),
    "groups_ordinal": case(lambda: groups(30, 12), ordered_logit),
    "groups_categorical": case(lambda: class_effects(25, 20), categorical),
    "crossed_counts": case(lambda: crossed(40, 15, 400), poisson),
    "crossed_labels": case(lambda: crossed(40, 20, 800), bernoulli),
    "slopes_gaussian": case(lambda: random_slopes(25, 6), gaussian),
    "slopes_negative_binomial": case(lambda: random_slopes(25, 12), negative_binomial, level=1.0),
    "icar_counts": case(lambda: icar(10), poisson, level=2.0),
    "icar_low_counts": case(lambda: icar(14), poisson, level=-1.0),
    "icar_binomial": case(lambda: icar(10), binomial),
    "bym2_counts": case(lambda: bym2(9), poisson, level=2.0),
    "series_counts": case(lambda: autoregression(200), poisson, level=1.5, length_scale=0.05),
    "series_low_counts": case(lambda: autoregression(300), poisson, level=-1.0, length_scale=0.05),
    "series_labels": case(lambda: autoregression(400), bernoulli, scale=1.5, length_scale=0.05),
    "series_gaussian": case(lambda: uneven_series(100), gaussian),
    "series_fft_counts": case(lambda: fft_series(64), poisson, level=1.5, length_scale=0.08),
    "dense_counts": case(lambda: dense(40), poisson, level=2.0),
    "dense_labels": case(lambda: dense(60, 1), bernoulli, scale=2.0),
    "dense_ordinal": case(lambda: dense(50, 1), ordered_probit),
    "dense_categorical": case(lambda: class_fields(40), categorical, scale=2.0, length_scale=0.3),
    "nngp_counts": case(lambda: nngp(100), poisson, level=2.0),
    "nngp_low_counts": case(lambda: nngp(200), poisson, level=-1.0),
    "nngp_rare_labels": case(lambda: nngp(250), bernoulli, level=-2.5),
    "nngp_repeated_labels": case(lambda: nngp(50, 12), bernoulli),
    "nngp_binomial": case(lambda: nngp(120, smoothness=0.5), binomial),
    "nngp_negative_binomial": case(lambda: nngp(150), negative_binomial, level=1.0),
    "nngp_tweedie": case(lambda: nngp(120), tweedie),
    "nngp_site_effects": case(lambda: with_row_effects(nngp, 80), poisson, level=2.0),
}
HARD = {
    "separable_labels": case(lambda: vague_covariate(30, 3), bernoulli, slope=40.0),
    "all_zero_levels": case(lambda: fixed_levels(5, 30), poisson, level=[1.0, 0.0, -9.0, 0.5, -9.0]),
    "two_labels_a_group": case(lambda: groups(300, 2), bernoulli, scale=1.5),
    "one_low_count_a_group": case(lambda: groups(300, 1), poisson, level=-1.5, scale=1.3),
    "no_group_effect": case(lambda: groups(30, 4), gaussian, scale=0.01),
    "student_groups": case(lambda: groups(40, 3), student),
    "student_series": case(lambda: autoregression(100), student, noise=0.2),
    "summed_counts": case(lambda: autoregression(160), summed_poisson, level=1.0, length_scale=0.03),
    "volatility": case(lambda: autoregression(300), volatility, length_scale=0.05),
    "zero_inflated_groups": case(lambda: groups(60, 3), zero_inflated, level=1.0),
    "zero_inflated_field": case(lambda: nngp(120), zero_inflated, level=1.0),
    "bimodal_length_scale": case(lambda: two_waves(40), gaussian, lambda: wave_data(40)),
    "vague_large_units": case(lambda: vague_groups(30, 4), vague_gaussian, scale=350.0, noise=120.0),
    "vague_precision": case(lambda: gamma_precision(30, 3), poisson, precision=8.0),
    "vague_field": case(lambda: vague_field(80), poisson, level=1.0),
    "varying_noise": case(lambda: mean_and_log_noise(80), varying_noise, level=-1.2),
    "sharp_labels": case(lambda: dense(60, 1), bernoulli, scale=10.0),
}
SURVEYS = {
    "survey_rare_labels": case(lambda: nngp(800), bernoulli, level=-3.0, length_scale=0.15),
    "survey_tweedie": case(lambda: nngp(600), tweedie, length_scale=0.15),
    "survey_negative_binomial": case(lambda: nngp(1500), negative_binomial, length_scale=0.15),
}
CASES = ORDINARY | HARD | SURVEYS


def simulate(name: str) -> tuple[Callable[[Tensor | None], Tensor], Tensor]:
    """A case's model, whose one argument is the data, and those data. The default dtype should be float64."""
    make_predictor, likelihood, truth, make_data = CASES[name]
    torch.manual_seed(zlib.crc32(name.encode()))
    predictor = make_predictor()

    def model(y=None):
        return pyro.sample("y", likelihood(predictor()).to_event(1), obs=y)

    if make_data is not None:
        return model, make_data()
    values = {site: torch.tensor(value) for site, value in (TRUTH | truth).items()}
    return model, poutine.condition(model, values)()
