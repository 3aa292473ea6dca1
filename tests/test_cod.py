"""The cod survey on a mesh, against sdmTMB 1.0.0's fit by maximum likelihood on the same mesh."""

import pyro
import pytest
import torch
from pyro.distributions import constraints

import pyrogp
from examples.gallery import cod
from pyrogp.distributions import MeshGP
from pyrogp.likelihoods import Tweedie
from tests.data import data_file

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")]

LOG_LIKELIHOOD = -6418.4758
LEVELS = [2.0885, 2.7615, 2.5241, 1.4067, 1.7978, 2.3229, 2.5467, 2.5195, 1.8145]
#: Estimates and standard errors.
ESTIMATES = {
    "range": (15.8855, 2.60),
    "fixed_scale": (2.64148, 0.292),
    "yearly_scale": (1.63092, 0.164),
    "dispersion": (11.7219, 0.397),
    "power": (1.50918, 0.0117),
}


@pytest.fixture
def data():
    data_file("pcod_mesh_vertices.csv")
    return cod.load(data_file("pcod.csv"))[1]


def given(values, mesh, x, year, density):
    length_scale = values["range"] / 2
    fixed = pyro.sample("fixed", MeshGP(mesh, length_scale, values["fixed_scale"]))
    with pyro.plate("years", len(LEVELS)):
        yearly = pyro.sample("yearly", MeshGP(mesh, length_scale, values["yearly_scale"]))
    log_mean = values["level"][year] + mesh.interpolate(fixed + yearly, x)[year, torch.arange(len(x))]
    catch = Tweedie(log_mean.exp(), values["dispersion"], values["power"])
    pyro.sample("density", catch.to_event(1), obs=density)


def test_plain_laplace_has_its_log_likelihood(data):
    values = {name: torch.tensor(estimate) for name, (estimate, _) in ESTIMATES.items()}
    values["level"] = torch.tensor(LEVELS)
    fit = pyrogp.fit(given, values, *data, method="laplace", refine=False, num_samples=10, seed=0)
    assert fit.stats["log_marginal_likelihood"].item() == pytest.approx(LOG_LIKELIHOOD, abs=0.01)


def test_maximum_likelihood_has_its_estimates(data):
    def learned(*data):
        starts = {"range": 30.0, "fixed_scale": 1.0, "yearly_scale": 1.0, "dispersion": 5.0}
        values = {name: pyro.param(name, torch.tensor(v), constraints.positive) for name, v in starts.items()}
        values["power"] = pyro.param("power", torch.tensor(1.3), constraints.interval(1.0, 2.0))
        given(values | {"level": pyro.param("level", torch.zeros(len(LEVELS)))}, *data)

    fit = pyrogp.fit(learned, *data, method="map", refine=False, seed=0)
    for name, (estimate, error) in ESTIMATES.items():
        assert fit.params[name].item() == pytest.approx(estimate, abs=0.05 * error)
    assert fit.params["level"].tolist() == pytest.approx(LEVELS, abs=0.01)


def test_a_mesh_of_our_own_gives_an_index_as_high_as_the_gallery_says(default_float32):
    path = data_file("pcod.csv")
    _, data = cod.load(path, cod.SPACING)
    fit = pyrogp.fit(cod.model, *data, method="laplace", seed=0)
    index = cod.index(fit, data[0], cod.read_cells(path))
    assert (index["index"] / cod.PUBLISHED["index"]).between(1.0, 1.5).all()
    assert (index["lower"] < cod.PUBLISHED["upper"]).all()
