"""``SpatialGP(vary="auto")``, and the local bases and scoring behind it."""

import functools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import sparse, stats

import pyrogp
from pyrogp import NeighborGraph
from pyrogp._optimize.scoring import Information
from pyrogp.distributions import NNGP, DenseGP, LocalBasis
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.models import SpatialGP
from pyrogp.models.spatial.local_likelihood import SiteLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
slow = pytest.mark.slow
QUIET = {"seed": 0, "progress_bar": False}
BRIEF = {"num_chains": 1, "warmup_steps": 10, "num_samples": 10}


@functools.cache
def simulate(size, truth=None, frequency=5, nu=1.5):
    """Inputs, y, the field and the noise's sd, where the parameter ``truth`` varies as a chequerboard."""
    generator = torch.Generator().manual_seed(size)
    x = torch.rand(size, 2, generator=generator, dtype=torch.float64)
    pattern = torch.sin(frequency * x).prod(1)
    kernel = Nonstationary(Matern(nu), math.log(0.1), (1.2 * pattern * (truth == "scale")).exp())
    white, noise = torch.randn(2, size, generator=generator, dtype=torch.float64)
    f = DenseGP(x, kernel).color(white)
    sd = 0.3 * (1.5 * pattern * (truth == "noise")).exp()
    return x, f + sd * noise, f, sd


def automatic(x, y, settings=None, method="map", **given):
    return SpatialGP(vary="auto", **settings or {}).fit(x, y, method=method, **QUIET, **given)


def test_a_local_basis_gives_a_continuous_field_of_unit_variance():
    basis = LocalBasis(torch.cartesian_prod(*[torch.linspace(0, 1, 12, dtype=torch.float64)] * 2), 40)
    path = torch.linspace(-0.5, 1.5, 20_001, dtype=torch.float64)[:, None].expand(-1, 2)
    functions = basis.at(path).combine(torch.eye(40, dtype=torch.float64))
    torch.testing.assert_close(functions.square().sum(0), torch.ones_like(path[:, 0]))
    assert functions.diff().abs().max() < 0.005
    x = torch.tensor([[0.31, 0.57]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: basis.at(x).combine(torch.arange(40.0).double()), x)
    with pytest.raises(ValueError, match="weights must have shape"):
        basis.combine(torch.zeros(41))


def test_the_evidence_for_a_scale_is_a_ratio_of_normal_densities():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 12)) * (rng.random((30, 12)) < 0.1)
    y = rng.standard_normal(30)
    exact = stats.multivariate_normal(cov=np.eye(30) + 0.49 * design @ design.T).logpdf(y)
    found = Information(sparse.csr_array(design.T @ design)).log_evidence(design.T @ y, 0.7)
    assert found == pytest.approx(exact - stats.norm.logpdf(y).sum())


def test_the_sparse_information_averages_to_the_dense_gps():
    size = 6
    x = simulate(size)[0]
    blocks = NeighborGraph(x, size - 1).structure.blocks
    local = torch.from_numpy(np.random.default_rng(0).normal(-0.5, 0.3, 4 * size))

    def covariance(local):
        _, log_range, log_scale, log_noise = local.reshape(4, size)
        kernel = Nonstationary(Matern(1.5), log_range, log_scale.exp())
        return kernel(x, x) + torch.diag((2 * log_noise).exp())

    matrix = covariance(local)
    slopes = matrix.inverse() @ torch.autograd.functional.jacobian(covariance, local).permute(2, 0, 1)
    exact = torch.einsum("aij,bji->ab", slopes, slopes) / 2
    exact[:size, :size] = matrix.inverse()
    # The information is quadratic in y, so these points give its mean exactly.
    steps = size**0.5 * torch.linalg.cholesky(matrix).T
    ones = torch.ones(size, dtype=torch.float64)
    roots = [
        SiteLikelihood(blocks, y, 0 * ones, ones, 0 * ones, 1.5, 2, None).information_root(local.numpy())
        for y in local[:size] + torch.cat([steps, -steps])
    ]
    np.testing.assert_allclose(np.mean([(r.T @ r).toarray() for r in roots], 0), exact, atol=1e-4)


def test_it_finds_varying_noise_says_so_and_is_saved(tmp_path):
    x, y, _, sd = simulate(700, "noise")
    fit = automatic(x[:600], y[:600])
    assert fit.program.vary == ["noise"]
    assert "the noise varies" in fit.route["model"]
    assert fit.route["model"] in repr(fit)
    prediction = fit.predict(x[600:], noise=True)
    found = (prediction.std.square() - fit.predict(x[600:]).std.square()).sqrt()
    assert (found / sd[600:]).log().std() < 0.5 * sd.log().std()
    fit.save(tmp_path / "fit")
    loaded = pyrogp.load(tmp_path / "fit")
    torch.testing.assert_close(loaded.predict(x[600:], noise=True).std, prediction.std)
    assert fit.route["model"] in repr(loaded)


def test_it_refuses_settings_that_it_would_ignore():
    for settings in ({"num_basis": 50}, {"field_prior": "nngp"}, {"priors": {"noise_variation": 1.0}}):
        with pytest.raises(ValueError, match="Name what varies"):
            SpatialGP(vary="auto", **settings)
    x, y, *_ = simulate(50)
    with pytest.raises(ValueError, match="Name what varies"):
        automatic(x, y, noise_covariates=x)


@slow
def test_stationary_data_get_a_stationary_model_and_given_settings_stay():
    x, y, *_ = simulate(1500, nu=0.5)
    assert automatic(x, y).route["model"] == "nu = 0.5; no ellipse; nothing varies"
    fit = automatic(x, y, {"nu": 1.5, "anisotropic": True, "priors": {"noise_scale": 0.4}})
    assert (fit.program.nu, fit.program.anisotropic) == (1.5, True)
    assert fit.samples["noise_scale"].item() == pytest.approx(0.4)


@slow
def test_finer_variation_takes_a_finer_level():
    def leading_rank(frequency):
        x, y, *_ = simulate(4000, "noise", frequency)
        levels = SpatialGP(vary="auto").prepare(x, y).levels
        return max(levels["noise"], key=lambda level: level[1])[0]

    assert leading_rank(3) == 20
    assert leading_rank(30) == 320


@slow
def test_it_finds_a_varying_scale_behind_counts():
    x, _, f, _ = simulate(1500, "scale")
    counts = torch.poisson((2 + 0.5 * f).exp(), torch.Generator().manual_seed(0))
    fit = automatic(x[:1200], counts[:1200], {"likelihood": "poisson"})
    plain = SpatialGP(likelihood="poisson").fit(x[:1200], counts[:1200], method="map", **QUIET)
    assert "scale" in fit.program.vary
    ours, theirs = (each.predict(x[1200:], noise=True).score(counts[1200:]) for each in (fit, plain))
    assert ours.crps < theirs.crps


@slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("laplace", {}),
        ("svi", {"max_steps": 50}),
        ("svi", {"max_steps": 50, "batch_size": 100}),
        ("nuts", BRIEF | {"max_tree_depth": 4}),
        ("interweave", BRIEF),
    ],
)
def test_every_method_predicts_the_varying_noise(method, options):
    x, y, _, sd = simulate(700, "noise")
    fit = automatic(x[:600], y[:600], method=method, **options)
    assert np.corrcoef(fit.predict(x[600:], noise=True).std, sd[600:])[0, 1] > 0.7


@slow
@pytest.mark.parametrize("likelihood", ["bernoulli", "negative_binomial", "student_t", "ordinal", "gamma"])
def test_other_likelihoods_find_nothing_varying_in_a_stationary_field(likelihood):
    x, _, f, _ = simulate(600)
    rng = np.random.default_rng(0)
    f = f.numpy()
    y = {
        "bernoulli": f + rng.logistic(size=600) > 0,
        "negative_binomial": rng.poisson(np.exp(f) * rng.gamma(3, 1 / 3, 600)),
        "student_t": f + 0.3 * rng.standard_t(3, 600),
        "ordinal": np.digitize(f + rng.logistic(size=600), [-1, 0, 1]),
        "gamma": np.exp(f) * rng.gamma(3, 1 / 3, 600),
    }[likelihood]
    fit = automatic(x, y, {"likelihood": likelihood})
    assert not fit.program.levels
    assert fit.predict(x[:5]).mean.isfinite().all()


@slow
@pytest.mark.parametrize("layout", ["line", "sphere", "units", "columns", "few"])
def test_it_takes_any_layout(layout):
    x, y, f, sd = simulate(700, "noise")
    settings = {"sphere": layout == "sphere"}
    columns = {}
    if layout == "line":
        sd = 0.3 * torch.sin(5 * x[:, 0]).exp()
        x, y = x[:, :1], torch.sin(9 * x[:, 0]) + sd * (y - f) / simulate(700, "noise")[3]
    elif layout == "columns":
        again = f + sd * torch.randn(700, generator=torch.Generator().manual_seed(1))
        columns = {"covariates": torch.arange(1400) % 7, "groups": torch.arange(1400) % 5}
        columns |= {"errors": torch.full((1400,), 0.05), "offset": torch.arange(1400) % 3}
        x = x.repeat(2, 1)
        y = torch.cat([y, again]) + 3 * columns["covariates"] + columns["groups"] + columns["offset"]
    elif layout == "few":
        x = x[:12]
        y = y[:12]
    else:
        x = x * torch.tensor([40.0, 40.0 if layout == "sphere" else 1e5])
    fit = automatic(x, y, settings, **columns)
    assert fit.program.vary == ([] if layout == "few" else ["noise"])
    assert fit.predict(x, noise=True, **columns).std.isfinite().all()


@slow
def test_a_users_model_shrinks_the_level_that_the_data_do_not_need():
    x, y, *_ = simulate(700, "noise")
    graph = NeighborGraph(x)
    bases = [LocalBasis(graph, rank) for rank in (20, 80)]

    def model():
        log_noise = pyro.sample("log_noise", dist.Normal(-1.0, 1.0))
        for basis in bases:
            spread = pyro.sample(f"spread_{basis.rank}", dist.Exponential(2.0))
            weights = pyro.sample(f"weights_{basis.rank}", dist.Normal(0, 1).expand([basis.rank]).to_event(1))
            log_noise = log_noise + spread * basis.combine(weights)
        pyro.sample("y", NNGP(graph, Matern(1.5, 0.1)).marginal(log_noise.exp()), obs=y)

    fit = pyrogp.fit(model, method="map", **QUIET)
    assert fit.samples["spread_80"] < 0.5 * fit.samples["spread_20"]


def test_noise_that_varies_along_an_axis_that_the_mean_ignores_is_found():
    rng = np.random.default_rng(0)
    x = rng.random((300, 2))
    y = np.sin(5 * x[:, 0]) + np.where(x[:, 1] > 0.5, 0.5, 0.03) * rng.normal(size=300)
    fit = SpatialGP(vary="auto").fit(x, y, method="map", seed=0)
    quiet, loud = fit.predict([[0.5, 0.1], [0.5, 0.9]], noise=True).std
    assert quiet < 0.1 and 0.3 < loud < 0.9
