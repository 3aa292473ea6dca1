"""Which sites are integrated out."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_median

from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, DenseGP
from pyrogp.fitting import maximize
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.reparam import WhitenReparam
from tests._latent.oracle import split_model

X = torch.linspace(0, 1, 80, dtype=torch.float64)
Y = (torch.arange(80) % 3).double()
GRAPH = NeighborGraph(X, 3)


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event())


def field(name="f", length_scale=0.3, loc=0.0):
    return pyro.sample(name, NNGP(GRAPH, Matern(1.5, length_scale), loc=loc))


def observe(distribution):
    pyro.sample("y", distribution.to_event(), obs=Y)


def counts(log_rate):
    observe(dist.Poisson(log_rate.exp()))


def in_place():
    log_rate = field().clone()
    log_rate[:10] += normal("b")
    log_rate *= 0.5
    counts(log_rate)


def beneath_another_prior():
    counts(field() + pyro.sample("t", dist.StudentT(3.0, normal("b"), 1.0)))


def varying_range():
    counts(pyro.sample("f", NNGP(GRAPH, Nonstationary(Matern(1.5), field("u") - 1))))


def in_a_sequential_plate():
    f = field()
    for k in pyro.plate("pairs", 2):
        pyro.sample(f"y{k}", dist.Poisson((f + normal(f"b{k}")).exp()).to_event(1), obs=Y)


MODELS = {
    "beside": (lambda: counts(normal("b") + normal("c") * X + field()), "b c f"),
    "in a loc": (lambda: counts(field(loc=normal("b") + field("g"))), "b g f"),
    "varying coefficient": (lambda: counts(field() + X * field("g")), "f g"),
    "centred": (lambda: counts(normal("b") + (f := field()) - f.mean()), "b f"),
    "in place": (in_place, "f b"),
    "sequential plate": (in_a_sequential_plate, "f b0 b1"),
    "own handler": (pyro.poutine.reparam(lambda: counts(field()), {"f": WhitenReparam()}), "f"),
    "log length scale": (lambda: counts(normal("b") + field(length_scale=normal("l").exp())), "b f"),
    "log scale": (lambda: counts(normal("b") + normal("s").exp() * field()), "b f"),
    "loading": (lambda: counts(normal("a") * field() + normal("b")), "f b"),
    "log noise": (lambda: observe(dist.Normal(field(), (normal("s") + X * normal("t")).exp())), "f"),
    "noise field": (lambda: observe(dist.Normal(field(), field("g").exp())), "f"),
    "beneath another prior": (beneath_another_prior, "f"),
    "varying range": (varying_range, "f"),
    "not by rows": (lambda: observe(dist.Normal(field().softmax(0), 1.0)), ""),
    "no curvature": (lambda: observe(dist.Laplace(field(), 1.0)), ""),
    "coloured by hand": (lambda: counts(NNGP(GRAPH, Matern(1.5, 0.3)).color(normal("z", 80))), ""),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_sites_that_enter_linearly_are_integrated_out(name):
    model, expected = MODELS[name]
    assert list(split_model(model).gaussians.sites) == expected.split()


def test_the_mode_is_taken_by_laplace_only_where_a_joint_mode_would_mislead():
    def scale():
        return pyro.sample("scale", dist.HalfNormal(1.0))

    def integrated_already():
        field = DenseGP(X, Matern(1.5, scale()), loc=normal("b") + X * normal("c"))
        pyro.sample("y", field.marginal(0.1), obs=Y)

    def centered_effects():
        counts(pyro.sample("e", dist.Normal(0.0, scale()).expand([80]).to_event(1)))

    assert has_latent_field(lambda: counts(field()))
    assert has_latent_field(centered_effects)
    assert has_latent_field(lambda: counts(normal("b") + scale() * normal("e", 80)))
    assert not has_latent_field(lambda: counts(normal("b") + X * normal("c")))
    assert not has_latent_field(integrated_already)
    assert not has_latent_field(lambda: counts(field() + pyro.sample("k", dist.Bernoulli(0.5))[..., None]))
    assert not has_latent_field(MODELS["noise field"][0])


def has_latent_field(model):
    """Whether "map" integrates anything out by Laplace's method."""
    with warnings.catch_warnings(action="ignore"):
        return "latent_shift" in maximize(model, seed=0, max_steps=1, init_strategy=init_to_median).stats
