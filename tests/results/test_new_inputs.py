"""What ``Predictive`` says of new arguments, and sites that grow."""

import collections
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import Grid, NeighborGraph, Predictive
from pyrogp.distributions import NNGP, DenseGP, LowRankGP, OrnsteinUhlenbeck
from pyrogp.kernels import Matern
from tests.results.fields import CASES, integrated_model, latent_model
from tests.results.test_predictive import assert_drawn_from, one_draw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = 24
MIXED = "depends on the other rows of 'x'"
Columns = collections.namedtuple("Columns", "depth")


def regression(feature):
    def model(x, y=None):
        mean = pyro.deterministic("mean", pyro.sample("slope", dist.Normal(0.0, 1.0)) * feature(x))
        pyro.deterministic("total", mean.sum())
        pyro.deterministic("share", mean / mean.sum())
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    return model


def predict(model, x, new, **draw):
    return Predictive(model, one_draw(**draw), x, torch.randn(ROWS), num_draws=1)(new)


@pytest.mark.parametrize(
    "feature",
    [
        lambda x: (x[:, 0] - x[:, 0].mean()) / x[:, 0].std(),
        lambda x: x[:, 0] - x[:, 0].median(),
        lambda x: x[:, 1] / x[:, 1].max(),
        lambda x: x[:, 1] - x[:, 1].min(),
        lambda x: x[:, 0] - x[0, 0],
        lambda x: x[:, 0] / len(x),
        lambda x: x[:, 0].argsort().argsort(),
        lambda x: (x[:, :1] - torch.linspace(x[:, 0].min(), x[:, 0].max(), 4)).abs().sum(1),
    ],
    ids=["standardised", "median", "largest", "least", "first", "length", "ranks", "knots"],
)
def test_a_feature_that_depends_on_the_other_rows_is_explained(feature):
    x = torch.linspace(0, 0.99, ROWS)[torch.stack([torch.randperm(ROWS), torch.randperm(ROWS)], 1)]
    with pytest.warns(UserWarning, match=MIXED):
        predict(regression(feature), x, torch.rand(5, 2), slope=0.01)
    predict(regression(feature), x, x.clone(), slope=0.01)


def test_a_grid_that_follows_the_inputs_or_their_number_is_explained():
    def gridded(x, y=None):
        heights = pyro.sample("heights", dist.Normal(torch.zeros(8), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(Grid.covering(x, 8).interpolate(heights, x), 1.0).to_event(1), obs=y)

    with pytest.warns(UserWarning, match=MIXED):
        predict(gridded, torch.rand(ROWS), torch.rand(5), heights=torch.randn(8))
    with pytest.warns(UserWarning, match=MIXED):
        predict(regression(lambda count: torch.linspace(0, 1, count)), ROWS, ROWS + 5, slope=1.0)
    predict(regression(torch.arange), ROWS, ROWS + 5, slope=1.0)


def test_a_covariate_of_the_groups_is_watched_through_their_index():
    def by_group(feature):
        def model(x, group, y=None):
            regression(lambda x: feature(x)[group])(x, y)

        data = (torch.rand(8), torch.arange(ROWS) % 8, torch.randn(ROWS))
        Predictive(model, one_draw(slope=1.0), *data, num_draws=1)(torch.rand(2), torch.tensor([0, 1, 1]))

    by_group(torch.exp)
    with pytest.warns(UserWarning, match=MIXED):
        by_group(lambda x: x - x.mean())


def test_groups_that_are_numbered_within_the_model_are_explained():
    recoded = regression(lambda x: x.unique(return_inverse=True)[1])
    with pytest.warns(UserWarning, match=MIXED):
        predict(recoded, 2001 + torch.arange(ROWS) % 3, torch.tensor([2003]), slope=1.0)


@pytest.mark.parametrize(
    ("pack", "read"),
    [
        (lambda x: pd.DataFrame({"soil": "mud", "depth": x}), lambda x: torch.tensor(x.depth.to_numpy())),
        (lambda x: {"depth": x, "unit": "m"}, lambda x: x["depth"]),
        (Columns, lambda x: x.depth),
        (lambda x: x.tolist(), torch.tensor),
        (np.asarray, torch.tensor),
        (NeighborGraph, lambda x: x.points[x.index, 0]),
    ],
    ids=["table", "dict", "tuple", "list", "array", "graph"],
)
def test_rows_are_found_in_any_container(pack, read):
    x, new = pack(torch.rand(ROWS)), pack(torch.rand(5))
    with pytest.warns(UserWarning, match=MIXED):
        predict(regression(lambda x: read(x) - read(x).mean()), x, new, slope=1.0)
    predict(regression(read), x, new, slope=1.0)


@pytest.mark.parametrize(
    "field",
    [
        lambda x: DenseGP(x - x.mean(), Matern(1.5, 0.3)),
        lambda x: NNGP(NeighborGraph(x / x.std()), Matern(1.5, 0.3)),
        lambda x: LowRankGP(torch.stack([x / x.max(), (x / x.max()).square()], 1), 1.0),
    ],
    ids=["dense", "neighbours", "basis"],
)
def test_a_fields_inputs_that_depend_on_the_other_rows_are_explained(field):
    def sampled(x, y=None):
        pyro.sample("y", dist.Normal(pyro.sample("f", field(x)), 1.0).to_event(1), obs=y)

    def integrated(x, y=None):
        pyro.sample("y", field(x).marginal(0.3), obs=y)

    x = torch.rand(ROWS)
    for model in (sampled, integrated):
        with pytest.warns(UserWarning, match=MIXED):
            predict(model, x, torch.rand(5), f=field(x).sample())


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case).__name__)
def test_no_field_raises_a_false_alarm(case):
    draw = one_draw(level=0.5, f=case.field(case.old).sample())
    for model in (latent_model, integrated_model):
        Predictive(model, draw, case, case.old, torch.randn(len(case.old)), num_draws=1)(case, case.new)


def test_indexes_lags_and_running_sums_raise_no_false_alarm():
    def indexed(x, index, y=None):
        graph = NeighborGraph(x)
        f = pyro.sample("f", NNGP(graph, Matern(1.5, 0.3)))[graph.index] + x
        pyro.sample("y", dist.Normal(f[index], 1.0).to_event(1), obs=y)

    def series(x, y=None):
        f = pyro.sample("f", OrnsteinUhlenbeck(Grid(len(x)), 3.0))
        pyro.sample("y", dist.Normal(f + x, 1.0).to_event(1), obs=y)

    x, y, f = torch.rand(3, ROWS)
    Predictive(indexed, one_draw(f=f), x, torch.randperm(ROWS), y, num_draws=1)(torch.rand(3), [2, 0])
    predict(series, x, torch.rand(ROWS + 3), f=f)
    predict(regression(lambda x: x.diff(prepend=torch.zeros(1))), x, torch.rand(5), slope=1.0)
    longer = torch.cat([x, torch.rand(4)])
    predict(regression(lambda x: x.cumsum(0)), x, longer, slope=1.0)
    with pytest.warns(UserWarning, match=MIXED):
        predict(regression(lambda x: x - x.mean()), x, longer, slope=1.0)


def groups(prior, y=None):
    pyro.sample("y", dist.Normal(pyro.sample("u", prior).sum(), 1.0), obs=y)


def grow(before, value, now):
    return Predictive(groups, one_draw(u=value), before, torch.zeros(()), grow="u", seed=0)(now)["u"]


def test_a_site_grows_along_any_axis():
    value = torch.randn(2, 2)
    prior = dist.Normal(torch.arange(3.0), 2.0)
    u = grow(dist.Normal(torch.zeros(2, 2), 1.0).to_event(2), value, prior.expand([3, 3]).to_event(2))
    mean = torch.arange(3.0).repeat(3, 1)
    variance = torch.full((3, 3), 4.0)
    mean[:2, :2] = value
    variance[:2, :2] = 0
    assert_drawn_from(u.flatten(1), mean.flatten(), variance.flatten().diag())


def test_correlated_members_grow_given_the_fitted_ones():
    covariance = 0.9 * torch.ones(3, 3) + 0.1 * torch.eye(3)
    value = torch.tensor([3.0, 2.0])
    before, now = (dist.MultivariateNormal(torch.zeros(n), covariance[:n, :n]) for n in (2, 3))
    weights = torch.linalg.solve(covariance[:2, :2], covariance[2, :2])
    variance = torch.tensor([0, 0, 1 - weights @ covariance[2, :2]])
    assert_drawn_from(grow(before, value, now), torch.tensor([3, 2, weights @ value]), variance.diag())


def test_what_cannot_grow_is_refused_and_a_changed_shape_offers_it():
    two, three = (dist.Normal(torch.zeros(n), 1.0).to_event(1) for n in (2, 3))
    with pytest.raises(ValueError, match=r"grow=\['u'\]"):
        Predictive(groups, one_draw(u=torch.zeros(2)), two, torch.zeros(()))(three)
    with pytest.raises(ValueError, match="has not grown"):
        grow(three, torch.zeros(3), two)
    with pytest.raises(ValueError, match="Dirichlet depend on one another"):
        grow(dist.Dirichlet(torch.ones(2)), torch.full((2,), 0.5), dist.Dirichlet(torch.ones(3)))


def exposed(x, y=None, exposure=1.0, offset=None, present=True):
    level = pyro.sample("level", dist.Normal(0.0, 1.0)) + x + (0 if offset is None else offset)
    with pyro.plate("rows", len(x)), pyro.poutine.mask(mask=present):
        pyro.sample("y", dist.Poisson(exposure * level.exp()), obs=y)


@pytest.mark.parametrize("keywords", [{"exposure": torch.full((4,), 2.0)}, {"exposure": 2}, {"offset": 0.5}])
def test_a_fitted_argument_that_is_left_out_is_named(keywords, tmp_path):
    data = (torch.zeros(4), torch.ones(4))
    fit = pyrogp.fit(exposed, *data, model_kwargs=keywords, method="map", progress_bar=False)
    fit.save(tmp_path / "fit.npz")
    (name,) = keywords
    with pytest.warns(UserWarning, match=f"not those that were fitted: '{name}'"):
        Predictive(exposed, pyrogp.load(tmp_path / "fit.npz"), *data)
    handled = pyro.poutine.scale(exposed, 1.0)
    predictive = Predictive(handled, fit, *data, model_kwargs=keywords, num_draws=1)
    with pytest.warns(UserWarning, match=f"'{name}', which this call leaves out"):
        predictive(torch.ones(2))
    predictive(torch.ones(2), **{name: 1.0})


def test_observations_and_their_mask_may_be_left_out_but_not_passed_in():
    x, y = torch.zeros(4), torch.ones(4)
    keywords = {"y": y, "exposure": 1, "present": torch.arange(4) > 0}
    predictive = Predictive(exposed, one_draw(level=0.0), x, model_kwargs=keywords, num_draws=1)
    predictive(torch.ones(2))
    for arguments in [(x, y), (x[:2], 3 * y[:2])]:
        with pytest.warns(UserWarning, match="'y' still observes"):
            predictive(*arguments)
    Predictive(exposed, one_draw(level=0.0), x, y, sites="level", num_draws=1)(x, y)


def test_a_small_tables_effects_are_told_from_as_many_coefficients():
    def model(x, y=None):
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        effect = pyro.sample("effect", dist.Normal(torch.zeros(len(x)), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ slopes + effect, 1.0).to_event(1), obs=y)

    x, new = 1 + torch.rand(2, 3, 3)
    draw = one_draw(slopes=torch.ones(3), effect=torch.zeros(3))
    with warnings.catch_warnings(record=True, action="always") as said:
        Predictive(model, draw, x, torch.zeros(3), num_draws=1)(new)
    assert [str(each.message)[:29] for each in said] == ["The site 'effect' has a value"]


@pytest.mark.parametrize("read", [lambda x: x["a"], lambda x: x.iloc[:, 0]], ids=["name", "position"])
def test_columns_in_another_order_are_read_as_they_were_fitted(read):
    table = pd.DataFrame({"a": np.arange(1.0, ROWS + 1), "b": -1.0})
    model = regression(lambda x: torch.tensor(read(x).to_numpy()))
    assert predict(model, table, table[["b", "a"]][:2], slope=2.0)["mean"].tolist() == [[2, 4]]
    with pytest.raises(ValueError, match="Reorder them"):
        predict(
            regression(lambda x: x.points[:, 0]),
            NeighborGraph(table),
            NeighborGraph(table[["b", "a"]]),
            slope=1.0,
        )
