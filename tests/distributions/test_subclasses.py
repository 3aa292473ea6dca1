"""Users' subclasses of fields, by the hooks' names and by their former ones, against dense algebra."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from pyrogp import NeighborGraph
from pyrogp._latent import Approximator
from pyrogp.distributions import NNGP, DenseGP, FieldRoot, GaussianField, Marginal, Posterior, Surrogate
from pyrogp.distributions.roots import root_of
from pyrogp.distributions.transport import MatrixTransport
from pyrogp.kernels import Matern
from tests import oracles
from tests._latent.oracle import dense_laplace, split_model

X = torch.rand(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
COVARIANCE = oracles.matern(oracles.distances(X, X) / 0.3, 1.5)


@pytest.fixture(params=[NNGP, DenseGP])
def mixed_with(request):
    """Builds an exact field of a built-in family, with a mixin."""
    sites = NeighborGraph(X, 11) if request.param is NNGP else X

    def build(mixin, length_scale=0.3):
        return type("Own", (mixin, request.param), {})(sites, Matern(1.5, length_scale), 0.0)

    return build


class Unchanged:
    pass


class Doubled:
    def color_residual(self, noise):
        return 2 * super().color_residual(noise)

    def whiten_residual(self, residual):
        return super().whiten_residual(residual) / 2

    @property
    def log_jacobian(self):
        return super().log_jacobian - 12 * torch.tensor(2.0).log()


class DoubledByFormerNames:
    def _color(self, noise):
        return 2 * super()._color(noise)

    def _whiten(self, residual):
        return super()._whiten(residual) / 2

    @property
    def _log_jacobian(self):
        return super()._log_jacobian - 12 * torch.tensor(2.0).log()


class SameDensity:
    def residual_log_density(self, residual):
        return self.log_jacobian - 0.5 * self.whiten_residual(residual).norm(dim=-1) ** 2


class Tempered:
    def log_prob(self, value):
        return 0.5 * super().log_prob(value)


@pytest.mark.parametrize(
    ("mixin", "variance"), [(Unchanged, 1), (SameDensity, 1), (Doubled, 4), (DoubledByFormerNames, 4)]
)
def test_a_subclass_has_the_root_of_its_own_draws(mixed_with, mixin, variance):
    field = mixed_with(mixin)
    root = root_of(field)
    assert isinstance(root, FieldRoot) == (variance != 1)
    assert_close(root.times(root.transposed_times(torch.eye(12))), variance * COVARIANCE)
    prior = dist.MultivariateNormal(torch.zeros(12), variance * COVARIANCE)
    assert_close(field.log_prob(X[:, 0]), prior.log_prob(X[:, 0]))

    counts = (4 * X[:, 0]).round()

    def model():
        f = pyro.sample("f", mixed_with(mixin, 0.3 * pyro.sample("stretch", dist.LogNormal(0.0, 1.0))))
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)

    expected = dense_laplace(lambda f: (counts * f - f.exp()).sum(), variance * COVARIANCE)
    assert_close(Approximator(split_model(model)).at(torch.zeros(1)).mean, expected.mean, atol=1e-5, rtol=0)


def test_a_density_that_is_not_that_of_the_draws_is_refused(mixed_with):
    with pytest.raises(ValueError, match="density of Own is not that of its draws"):
        root_of(mixed_with(Tempered))


def test_what_follows_the_kernel_is_refused_under_another_covariance(mixed_with):
    class Watched:
        def color_residual(self, noise):
            return super().color_residual(noise)

    value = X[:, 0]
    for use in (
        lambda field: field.marginal(0.1).log_prob(value),
        lambda field: field.predict(value, X).mean,
    ):
        assert_close(use(mixed_with(Watched)), use(mixed_with(Unchanged)))
        with pytest.raises(NotImplementedError, match="another covariance than its kernel's"):
            use(mixed_with(Doubled))


class Effects(GaussianField):
    """Independent effects of variance 4, with every hook under its former name."""

    def __init__(self, size):
        super().__init__(1.0, (), (size,), torch.float64, torch.device("cpu"))

    _variance = property(lambda self: torch.tensor([4.0]))
    _log_jacobian = property(lambda self: -self.event_shape[0] * torch.tensor(2.0).log())

    def _color(self, noise):
        return 2 * noise

    def _whiten(self, residual):
        return residual / 2

    def _extend(self, residual, onto):
        return residual[..., : onto.event_shape[0]]

    def _transport(self, surrogate):
        return MatrixTransport(self, torch.zeros(3, 3), surrogate)

    def marginal(self, noise_scale):
        return NoisyEffects(self, noise_scale, self.event_shape)


class NoisyEffects(Marginal):
    _mean = property(lambda self: self.field.loc)

    def _log_density(self, residual, present):
        variance = 4 + self.noise_scale**2
        return -0.5 * (present * (variance.log() + residual**2 / variance)).sum(-1)

    def _posterior(self, residual, present, dtype):
        posterior = Posterior(self, residual, dtype)
        posterior._at_sites = DenseGP(100 * torch.arange(3.0), Matern(0.5), loc=1 + 0.8 * residual)
        return posterior


def test_the_former_names_of_the_hooks():
    field = Effects(3)
    y = torch.randn(3)
    assert_close(field.log_prob(y), dist.Normal(1.0, 2.0).log_prob(y).sum())
    assert_close(field.variance, torch.full((3,), 4.0))
    assert_close(field.extend(y, Effects(2)).mean, y[:2])
    assert_close(field.make_transport(Surrogate(torch.ones(3), y)).color(y), 2 * y)
    assert_close(field.marginal(1.0).left_out(y), dist.Normal(1.0, 5**0.5).log_prob(y))
    assert_close(field.marginal(1.0).posterior(y).mean, 1 + 0.8 * (y - 1))
