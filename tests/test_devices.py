"""Everything follows its inputs' device: on a simulated one always, and on CUDA where there is one."""

import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import pyrogp
from pyrogp.distributions import NNGP, RFFTGP, OrnsteinUhlenbeck
from pyrogp.infer import AutoField
from pyrogp.infer.nuts.joint import JointModel, measure_geometry
from pyrogp.kernels import RBF, Matern, Periodic
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP
from pyrogp.reparam import SurrogateReparam
from tests import accelerator
from tests.distributions import cases
from tests.distributions.areal_cases import OnGraph
from tests.distributions.mesh_cases import OnMesh
from tests.distributions.series_cases import Series
from tests.distributions.test_contract import arguments, members
from tests.distributions.test_contract_extend import members as extensions

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture(params=["meta", pytest.param("cuda", marks=NO_GPU)])
def device(request, crossings):
    return request.param


@pytest.fixture
def crossings(request):
    if request.node.callspec.params.get("device") == "cuda":
        yield set()
    else:
        with accelerator.simulated() as found:
            yield found


def agree(there, here, device, tolerance=1e-8):
    assert there.device.type == device
    torch.testing.assert_close(there.cpu(), here, rtol=tolerance, atol=tolerance)


def test_a_stray_tensor_is_caught(device):
    there = torch.ones(3, device=device)
    assert (there * torch.tensor(2.0))[torch.arange(2)].sum().item() == 4
    with pytest.raises((AssertionError, RuntimeError), match="devices"):
        there + torch.ones(3)
    with pytest.raises(TypeError):
        there.numpy()


@pytest.mark.parametrize("kind", cases.CASES, ids=lambda kind: kind.__name__)
def test_fields_give_the_same_values_and_gradients(kind, device, crossings):
    def results(inputs):
        found = members(case, *(tensor.requires_grad_() for tensor in inputs))
        gradients = torch.autograd.grad(sum(value.sum() for value in found.values()), inputs)
        return [value.detach() for value in (*found.values(), *gradients)]

    case = kind(6)
    inputs = arguments(case)
    for there, here in zip(results([t.to(device, copy=True) for t in inputs]), results(inputs), strict=True):
        agree(there, here, device)
    sequential = OnGraph | OnMesh | Series
    if not issubclass(kind, sequential):
        assert not crossings


@pytest.mark.parametrize(
    "kind",
    [cases.Dense, cases.Ornstein, cases.CirculantPlane, cases.UnevenKronecker, cases.Additive],
    ids=lambda kind: kind.__name__,
)
def test_extensions_give_the_same_values(kind, device):
    case = kind(4)
    inputs = [torch.tensor(0.8), torch.tensor(1.3), torch.randn(case.field(1.0, 1.0).event_shape)]
    there = extensions(case, *(tensor.to(device) for tensor in inputs))
    for name, here in extensions(case, *inputs).items():
        agree(there[name], here, device)


def test_geometry_alone_places_a_field(device):
    x, grid = torch.rand(9, 2), pyrogp.Grid(9)
    builders = [
        lambda place: NNGP(pyrogp.NeighborGraph(x.to(place)), Matern(0.8) * Periodic(3.0)),
        lambda place: NNGP(pyrogp.NeighborGraph(x).to(place), RBF([0.3, 0.2], ard=True)),
        lambda place: RFFTGP(grid.to(place), RBF(1.0) * Matern(1.5)),
        lambda place: OrnsteinUhlenbeck(grid.to(place), 2.0),
    ]
    for build in builders:
        y = torch.randn(9)
        agree(build(device).log_prob(y), build("cpu").log_prob(y), device)
        agree(
            build(device).marginal(0.3).posterior(y).mean,
            build("cpu").marginal(0.3).posterior(y).mean,
            device,
        )


def counts_model(case, y):
    f = pyro.sample(
        "f", case.field(pyro.sample("length_scale", dist.LogNormal(y.new_zeros(()), 0.3)), y.new_ones(()))
    )
    pyro.sample("y", dist.Poisson(f.exp()).to_event(f.dim()), obs=y)


@pytest.mark.parametrize(
    "kind",
    [cases.Dense, cases.GMRF, cases.Varying, cases.Circulant, cases.Kronecker],
    ids=lambda k: k.__name__,
)
def test_handlers_and_guides(kind, device):
    case = kind(4)
    y = torch.poisson(torch.full(case.field(1.0, 1.0).event_shape, 2.0))
    values = {"length_scale": torch.tensor(0.8), "f_surrogate": torch.randn(y.shape)}

    def density(place):
        model = pyro.poutine.reparam(counts_model, {"f": SurrogateReparam(2.0, 1.0)})
        model = pyro.condition(model, {name: value.to(place) for name, value in values.items()})
        return pyro.poutine.trace(model).get_trace(case, y.to(place)).log_prob_sum()

    agree(density(device), density("cpu"), device)
    guide = AutoField(model := functools.partial(counts_model, case, y.to(device)))
    assert torch.tensor(SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO()).step()).isfinite()
    assert {value.device.type for value in [*guide().values(), *guide.parameters()]} == {device}


@pytest.mark.parametrize("kind", [cases.Dense, cases.Circulant], ids=lambda k: k.__name__)
def test_the_joint_geometry_gives_the_same_density(kind, device):
    case = kind(4)
    y = torch.poisson(torch.full(case.field(1.0, 1.0).event_shape, 2.0))
    model = functools.partial(counts_model, case, y.to(device))
    state = measure_geometry(model)
    assert state is not None
    there = JointModel(model, state)
    here = JointModel(functools.partial(counts_model, case, y), state)
    noise = {name: torch.randn(shape, dtype=torch.float64) for name, shape in here.noise_shapes.items()}

    def density(joint, place):
        conditioned = pyro.condition(joint, {name: value.to(place) for name, value in noise.items()})
        return pyro.poutine.trace(conditioned).get_trace().log_prob_sum()

    agree(density(there, device), density(here, "cpu"), device)


NUTS = {"num_chains": 1, "warmup_steps": 2, "num_samples": 2, "max_tree_depth": 1, "reparam": "whiten"}
GIBBS = {"num_chains": 1, "warmup_steps": 1, "num_samples": 2, "thinning": 1}
FEW = {"max_steps": 2, "num_samples": 2}
ALL = ("range", "scale", "noise")


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        slow(functools.partial(TwoLevelGP, grid_size=12), "nuts", NUTS),
        (functools.partial(SpatialGP, vary=ALL, anisotropic=True, sphere=True, num_basis=2), "svi", FEW),
        slow(functools.partial(AdditiveGP, [(0, 1)], grid_size=6), "map", {"max_steps": 1}),
        (functools.partial(LatentGP, "ordinal"), "nuts", NUTS),
        (functools.partial(SparseGP, "poisson", 4), "svi", FEW | {"batch_size": 5}),
        slow(functools.partial(TwoLevelGP, "se", grid_size=12), "svi", FEW),
        slow(functools.partial(TwoLevelGP, grid_size=12), "mwg", GIBBS),
        slow(functools.partial(SpatialGP, vary="range", num_basis=2), "map", {"max_steps": 2}),
        slow(functools.partial(SpatialGP, likelihood="negative_binomial"), "map", {"max_steps": 2}),
        slow(functools.partial(SpatialGP, likelihood="poisson"), "nuts", NUTS | {"reparam": "auto"}),
        slow(functools.partial(SpatialGP, vary="range", field_prior="nngp"), "interweave", GIBBS),
        slow(SpatialGP, "svi", FEW | {"batch_size": 4}),
        slow(functools.partial(AdditiveGP, [(0, 1)], grid_size=6), "block-slice", GIBBS),
        slow(functools.partial(AdditiveGP, grid_size=6), "nuts", NUTS),
        slow(functools.partial(LatentGP, "student_t"), "khr", GIBBS),
        slow(functools.partial(LatentGP, "gaussian"), "svi", FEW),
        slow(functools.partial(LatentGP, "volatility"), "surrogate", GIBBS),
        slow(functools.partial(SparseGP, "gaussian", 4, True), "nuts", NUTS),
        slow(functools.partial(SparseGP, "gaussian", 4, True), "svi", FEW),
        slow(functools.partial(SparseGP, "poisson", 4), "pseudo-marginal", GIBBS | {"warmup_steps": 20}),
    ],
    ids=lambda value: getattr(
        getattr(value, "func", value), "__name__", value if isinstance(value, str) else ""
    ),
)
def test_models_fit_there_and_predict_as_on_the_cpu(model, method, options, device, tmp_path):
    x = torch.cartesian_prod(torch.arange(4.0), torch.arange(3.0))[1:]
    x, y = x[:, :1] if getattr(model, "func", None) is TwoLevelGP else x, torch.arange(11.0) % 3
    fit = model(device=device).fit(x.numpy(), y, method=method, seed=0, progress_bar=False, **options)
    fit.save(tmp_path / "fit.npz")
    there, here = (
        f.predict(x[:3] + 0.1, noise=True, num_draws=2) for f in (fit, pyrogp.load(tmp_path / "fit.npz"))
    )
    agree(there.mean, here.mean, device, 1e-6)
    agree(there.quantile(0.9), here.quantile(0.9), device, 1e-6)
    assert method != "nuts" or "sampler" in fit.route["crossings"]
    assert there.score(y[:3]).notna().all() and len(fit.summary()) > 0
    if method != "map":
        assert fit.dic() == pytest.approx(pyrogp.load(tmp_path / "fit.npz").dic())
        assert fit.to_arviz().log_likelihood["y"].shape == (1, 2, 11)


@pytest.mark.slow
@pytest.mark.parametrize("model", [TwoLevelGP, SpatialGP, AdditiveGP, LatentGP, SparseGP])
def test_models_follow_their_data_and_plot(model, device):
    x = torch.rand(12, 1 if model is TwoLevelGP else 2).to(device)
    fit = model().fit(x, (x[:, 0] > 0.5).double(), method="svi", seed=0, progress_bar=False, **FEW)
    prediction = fit.predict(x.cpu(), num_draws=2)
    assert prediction.mean.device.type == device and fit.plot().axes and prediction.plot().axes


def test_the_route_names_what_crossed_and_the_arithmetic(device):
    def route(place):
        model = functools.partial(counts_model, cases.Circulant(4), torch.arange(4.0).to(place))
        return pyrogp.fit(model, method="map", max_steps=1, progress_bar=False).route

    with pyrogp.float32_arithmetic():
        there = route(device)
    assert "Laplace" in there["crossings"] and "float32" in there["arithmetic"]
    assert not {"crossings", "arithmetic"} & set(route("cpu"))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="device='cuda' cannot hold float64"):
        SpatialGP(device="cuda")
    with pytest.raises(ValueError, match=r"TwoLevelGP\(device="):
        TwoLevelGP().fit([0, 1, 2], [0, 1, 0], device="cpu")
