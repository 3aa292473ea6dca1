import pyro
import pyro.distributions as dist
import pytest
import torch

from pyrogp.distributions import DenseGP
from pyrogp.distributions.dense import kriging
from pyrogp.kernels import RBF, Matern


def test_a_field_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"1,000,000 points needs about .* GB.* Use "):
        DenseGP(torch.arange(10**6), RBF())


def test_jitter_is_relative_and_never_grows():
    x = torch.tensor([0.0, 0.0, 1.0])
    assert DenseGP(x, RBF(scale=1e-9), jitter=0.01).variance[0] == pytest.approx(1.01e-18, rel=1e-9, abs=0)
    with pytest.raises(torch.linalg.LinAlgError, match="Raise the field's jitter"):
        DenseGP(x, RBF(), jitter=0.0).sample()


def test_predictions_do_not_depend_on_the_blocks(monkeypatch):
    field, x_new = DenseGP(torch.randn(10), Matern(1.5)), torch.randn(25)
    value = field.sample()
    mean, variance = field.predict(value, x_new).mean, field.predict(value, x_new).variance
    monkeypatch.setattr(kriging, "BLOCK_VALUES", 40)
    torch.testing.assert_close(field.predict(value, x_new).mean, mean)
    torch.testing.assert_close(field.predict(value, x_new).variance, variance)


def test_known_points_are_reproduced_without_jitter():
    field = DenseGP(torch.arange(5.0), Matern(0.5), jitter=0.0)
    value = field.sample()
    torch.testing.assert_close(field.predict(value, field.x).sample(), value, rtol=0, atol=1e-6)


def test_a_varying_mean_must_be_given_at_new_inputs():
    x = torch.arange(4.0)
    field = DenseGP(x, RBF(0.1), loc=2 * x)
    with pytest.raises(ValueError, match="unknown at other inputs"):
        field.predict(field.mean, [9.0])
    assert field.predict(field.mean, [9.0], loc=[18.0]).mean.tolist() == [18.0]


def test_stock_nuts_rejects_a_length_scale_that_underflows():
    def model():
        length_scale = pyro.sample("log_length_scale", dist.Normal(0.0, 1.0)).exp()
        pyro.sample("y", DenseGP([0.0, 1.0], RBF(length_scale)), obs=torch.zeros(2))

    potential_fn = pyro.infer.mcmc.util.initialize_model(model)[1]
    assert pyro.ops.integrator.potential_grad(potential_fn, {"log_length_scale": torch.tensor(-800.0)})[
        1
    ].isnan()
