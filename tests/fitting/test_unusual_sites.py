"""Sites that are written in an unusual way are fitted, or refused with the remedy."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp.distributions import OrnsteinUhlenbeck

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
QUIET = {"seed": 0, "progress_bar": False}
BRIEF = {
    "svi": {"max_steps": 5, "num_samples": 5},
    "nuts": {"num_chains": 1, "warmup_steps": 5, "num_samples": 5},
}


@pytest.mark.parametrize("method", BRIEF)
def test_a_python_number_is_observed_as_its_tensor_is(method):
    def model(y, count):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(level, 1.0), obs=y)
        pyro.sample("count", dist.Poisson(level.exp()), obs=count)

    numbers = pyrogp.fit(model, 1.5, 2, method=method, **BRIEF[method], **QUIET)
    tensors = pyrogp.fit(model, *torch.tensor([1.5, 2.0]), method=method, **BRIEF[method], **QUIET)
    assert torch.equal(numbers.samples["level"], tensors.samples["level"])


@pytest.mark.parametrize("method", ["laplace", "map", "svi", "nuts"])
def test_a_latent_delta_is_refused(method):
    def model():
        twice = pyro.sample("twice", dist.Delta(2 * pyro.sample("level", dist.Normal(0.0, 1.0))))
        pyro.sample("y", dist.Normal(twice, 1.0), obs=torch.tensor(1.5))

    with pytest.raises(ValueError, match=r"pyro.deterministic\('twice'"):
        pyrogp.fit(model, method=method, **QUIET)


def test_the_guide_refuses_a_site_with_the_name_of_a_fields_noise():
    def model():
        f = pyro.sample("f", OrnsteinUhlenbeck(pyrogp.Grid(3), length_scale=2.0))
        level = pyro.sample("f_whitened", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(level + f, 1.0).to_event(1), obs=torch.ones(3))

    with pytest.raises(ValueError, match="'f_whitened' has a name that is reserved"):
        pyrogp.fit(model, method="svi", **QUIET)
