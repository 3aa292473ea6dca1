import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model

from pyrogp.reparam import WhitenReparam
from tests.distributions.cases import CASES


@pytest.fixture(
    params=[kind for kind in CASES if "density" not in kind(5).lacks], ids=lambda kind: kind.__name__
)
def field(request):
    return request.param(5).field(2.0, 1.3, 0.4)


def whitened(model):
    return poutine.reparam(model, {"f": WhitenReparam()})


@pytest.mark.parametrize("extra_event_dims", [0, 1])
def test_the_site_is_the_colour_of_standard_noise(field, extra_event_dims):
    def model():
        with pyro.plate("replicates", 3):
            return pyro.sample("f", field.expand((2,) * extra_event_dims).to_event(extra_event_dims))

    trace = poutine.trace(whitened(model)).get_trace()
    noise = trace.nodes["f_whitened"]["value"]
    assert noise.shape == (3, *(2,) * extra_event_dims, *field.noise_shape)
    torch.testing.assert_close(trace.nodes["f"]["value"], field.color(noise))
    torch.testing.assert_close(trace.log_prob_sum(), dist.Normal(0.0, 1.0).log_prob(noise).sum())


def test_a_chosen_start_is_inverted_and_a_default_one_is_not(field):
    model, value = whitened(lambda: pyro.sample("f", field)), field.sample()
    start = initialize_model(model, init_strategy=init_to_value(values={"f": value}))[0]
    torch.testing.assert_close(start["f_whitened"], field.whiten(value))
    assert initialize_model(model)[0]["f_whitened"].abs().max() <= 2


def test_an_observed_field_keeps_its_density(field):
    value = field.sample()
    model = whitened(pyro.condition(lambda: pyro.sample("f", field), {"f": value}))
    torch.testing.assert_close(poutine.trace(model).get_trace().log_prob_sum(), field.log_prob(value))


def test_other_distributions_are_refused():
    with pytest.raises(ValueError, match="site 'f' is a Normal"):
        whitened(lambda: pyro.sample("f", dist.Normal(0.0, 1.0)))()
