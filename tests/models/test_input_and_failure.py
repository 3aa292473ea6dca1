"""What all five ready-made models promise about their input and their failures.

A few steps of SVI stand for a fit: it is the method that all share, and with one seed it follows a change of
units exactly, where a chain would magnify the rounding.
"""

import functools
import math
import random

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pyro.infer.mcmc.util import initialize_model

import pyrogp
from pyrogp._program.density import Potential
from pyrogp._program.start import find_start
from pyrogp.models import AdditiveGP, LatentGP, SparseGP, SpatialGP, TwoLevelGP
from pyrogp.reparam.auto import whitened
from tests import scripts

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
MODELS = {
    "TwoLevelGP": functools.partial(TwoLevelGP, grid_size=16),
    "SpatialGP": functools.partial(SpatialGP, vary="range", num_basis=2, num_neighbors=4),
    "AdditiveGP": functools.partial(AdditiveGP, grid_size=8),
    "LatentGP": functools.partial(LatentGP, "gaussian"),
    "SparseGP": functools.partial(SparseGP, inducing="greedy", num_inducing=4),
}
SVI = {"method": "svi", "max_steps": 3, "num_samples": 4, "seed": 0, "progress_bar": False}


def seeded(count):
    phases, checks = [Phase.generate], list(HealthCheck)
    return settings(
        max_examples=count, derandomize=True, deadline=None, phases=phases, suppress_health_check=checks
    )


class Subject:
    """A model and 14 rows of whole numbers, unsorted, with one input repeated."""

    def __init__(self, name):
        rng = np.random.default_rng(0)
        self.name, self.model = name, MODELS[name]
        self.x = (
            rng.permutation(1000)[:28].reshape(14, 2)[:, : 1 if name == "TwoLevelGP" else 2].astype(float)
        )
        self.x[5] = self.x[9]
        self.y = np.round(20 * np.sin(self.x[:, 0] / 200) + 3 * rng.standard_normal(14))

    def fit(self, x=None, y=None, **options):
        return self.model().fit(self.x if x is None else x, self.y if y is None else y, **SVI | options)

    def moments(self, x=None, y=None, x_new=None):
        prediction = self.fit(x, y).predict(self.x[:6] if x_new is None else x_new, noise=True)
        return np.stack([prediction.mean, prediction.std])

    @functools.cached_property
    def expected(self):
        return self.moments()

    def pyro_model(self, x=None):
        """The program that NUTS is given."""
        model = self.model()
        program = model.prepare(self.x if x is None else x, self.y)
        return whitened(model._plan(program, "nuts", {}).model)


subjects = functools.cache(Subject)


@pytest.fixture(params=MODELS)
def subject(request):
    return subjects(request.param)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "tensor and list": (torch.tensor, np.ndarray.tolist),
    "pandas": (pd.DataFrame, lambda y: pd.Series(y)[::-1]),
    "integer and column": (lambda x: x.astype(np.int32), lambda y: y.astype(int)[:, None]),
    "read-only and reversed": (read_only, lambda y: y[::-1].copy()[::-1]),
    "list and non-contiguous": (np.ndarray.tolist, lambda y: np.repeat(y, 2)[::2]),
    "float32": (lambda x: torch.tensor(x).float(), lambda y: y.astype(np.float32)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_array_gives_the_same_float64_result(subject, form, default_float32):
    as_x, as_y = FORMS[form]
    found = subject.moments(as_x(subject.x), as_y(subject.y), as_x(subject.x[:6]))
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, subject.expected, rtol=1e-9)


def test_a_single_input_may_be_a_vector_or_datetimes(subject):
    seconds = subject.x[:, 0] - subject.x[:, 0].min()
    times = np.datetime64("2024-02-29") + seconds.astype("timedelta64[s]")
    expected = subject.moments(seconds[:, None], x_new=seconds[:6])
    np.testing.assert_allclose(subject.moments(pd.Series(times), x_new=times[:6]), expected, rtol=1e-9)


@seeded(3)
@given(order=st.permutations(range(14)), asked=st.permutations(range(6)), gaps=st.integers(0, 2))
def test_row_order_and_missing_rows_change_nothing(subject, order, asked, gaps):
    x, y = np.r_[subject.x[:gaps], subject.x[order]], np.r_[[math.nan] * gaps, subject.y[order]]
    np.testing.assert_array_equal(subject.moments(x, y), subject.expected)
    np.testing.assert_allclose(subject.moments(x_new=subject.x[asked]), subject.expected[:, asked], rtol=1e-9)


@seeded(4)
@given(
    units=st.tuples(st.floats(-20, 20), st.floats(-20, 20)).map(np.exp),
    offsets=st.tuples(st.integers(-2 * 10**9, 2 * 10**9), st.integers(-(10**7), 10**7)),
)
def test_units_and_offsets_change_nothing(subject, units, offsets):
    x, y = units[0] * (subject.x + offsets[0]), units[1] * (subject.y + offsets[1])
    mean, std = subject.moments(x, y, x[:6]) / units[1]
    np.testing.assert_allclose(
        [mean - offsets[1], std], subject.expected, atol=1e-4 * subject.y.std(), rtol=0
    )


def test_a_prediction_does_not_depend_on_the_other_points(subject):
    fit, far = subject.fit(), subject.x.max(0, keepdims=True) + 20
    together, alone = fit.predict(np.r_[subject.x[:3] + 1, far]), fit.predict(subject.x[1:2] + 1)
    torch.testing.assert_close((together.mean[1:2], together.std[1:2]), (alone.mean, alone.std))
    assert fit.predict(subject.x[:0]).mean.shape == (0,)


@seeded(10)
@given(rows=st.sets(st.integers(0, 13), min_size=1, max_size=4), value=st.sampled_from([math.inf, -math.inf]))
def test_infinities_are_named_with_their_rows(subject, rows, value):
    x, y, listed = subject.x.copy(), subject.y.copy(), ", ".join(map(str, sorted(rows)))
    x[list(rows), -1] = y[list(rows)] = value
    with pytest.raises(ValueError, match=f"x is NaN or infinite in rows? {listed}; drop"):
        subject.fit(x=x)
    with pytest.raises(ValueError, match=f"y is infinite in rows? {listed}; mark"):
        subject.fit(y=y)


@seeded(10)
@given(value=st.floats(allow_nan=False, allow_infinity=False), row=st.integers(0, 13))
def test_too_little_data_is_refused(subject, value, row):
    for x, y, message in [
        (subject.x, np.full(14, value), "y is constant"),
        (subject.x[row : row + 1], [value], "two or more distinct inputs, but 1 of 1"),
        (subject.x[:0], [], "two or more distinct inputs, but 0 of 0"),
        ([], [], "two or more distinct inputs, but 0 of 0"),
        (subject.x, np.full(14, math.nan), "but 0 of 14"),
        (subject.x[[row] * 14], subject.y, "all at one input"),
    ]:
        with pytest.raises(ValueError, match=message):
            subject.fit(x, y)


def test_other_bad_input_is_named(subject):
    fit = subject.fit()
    for call, message in [
        (lambda: subject.fit(y=subject.y[1:]), "y must have one value for each of x's 14 rows"),
        (lambda: subject.fit(y=["a"] * 14), "y must be a rectangular array of real numbers"),
        (lambda: subject.fit(method="gibbs"), "method must be one of"),
        (lambda: subject.fit(steps=3), "has no option 'steps'"),
        (lambda: subject.model(priors={"width": 1.0}).fit(subject.x, subject.y), "unknown name 'width'"),
        (lambda: fit.predict(np.ones((2, 3))), r"x_new must have shape \(rows, \d\)"),
        (lambda: fit.predict(subject.x * math.nan), "x_new is NaN or infinite in rows 0, 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (TwoLevelGP(grid_size=10**11), "grid_size"),
        (SpatialGP(num_neighbors=10**5), "Lower num_neighbors"),
        (AdditiveGP([(0, 1)], grid_size=2000), "coarser"),
        (LatentGP("gaussian"), "SparseGP"),
        (SparseGP(num_inducing=10**5), "fewer inducing"),
    ],
    ids=MODELS,
)
def test_what_cannot_fit_in_memory_is_refused_at_once(model, remedy, monkeypatch):
    monkeypatch.setattr("pyrogp._util.limits._physical_memory", lambda: 2**34)
    x = torch.rand(100_000, 1 if isinstance(model, TwoLevelGP) else 2)
    with pytest.raises(ValueError, match=f"needs about .* GB.*{remedy}"):
        model.fit(x, torch.randn(len(x)))


def test_gradients_are_finite_at_coincident_points_and_extreme_proposals_are_rejected(subject):
    x = subject.x.copy()
    x[:3] = x[3] * (1 + 1e-15 * np.arange(3)[:, None])
    start = find_start(subject.pyro_model(x), 1)
    potential, point = Potential(start.potential_fn, start.layout), start.layout.flatten(start.points[0])
    typical = potential(point)
    assert typical.isfinite().all() and potential(torch.zeros_like(point))[1:].isfinite().all()
    for part in start.layout.slices.values():
        for size in (-800.0, -60.0, 60.0, 800.0):
            extreme = point.clone()
            extreme[part] += size
            assert not potential(extreme)[0] < typical[0]  # NaN is a rejection too.
    assert torch.equal(potential(point), typical)


def test_no_global_state_changes_and_the_seed_decides(subject, default_float32):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        modes = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return generators, modes, dict(pyro.get_param_store()), pyro.distributions.is_validation_enabled()

    pyro.param("scale", torch.tensor(5.0))
    before = state()
    first, again, other = (subject.fit(seed=seed).predict(subject.x).samples for seed in (1, 1, 2))
    assert state() == before and torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_jit_compile_gives_the_eager_answer_at_a_second_point(subject):
    model = subject.pyro_model()
    first, second = find_start(model, 2).points
    eager, traced = (
        initialize_model(model, jit_compile=jit, skip_jit_warnings=True)[1] for jit in (False, True)
    )
    traced(first)
    torch.testing.assert_close(traced(second), eager(second))


@pytest.mark.slow
def test_stock_parallel_chains_work_twice_after_the_loops_have_run():
    output = scripts.run_script("""
        import pyro, torch
        from tests.models.test_input_and_failure import MODELS, Subject

        torch.set_num_threads(2)
        torch.multiprocessing.cpu_count = lambda: 3  # Pyro keeps one core back, and would not fork on two.
        for subject in map(Subject, MODELS):
            subject.fit()
            model = subject.pyro_model()
            for _ in range(2):
                kernel = pyro.infer.NUTS(model, max_tree_depth=2)
                mcmc = pyro.infer.MCMC(kernel, 3, 3, num_chains=2, disable_progbar=True)
                mcmc.run()
                print(len(mcmc.get_samples()["noise_scale"]))
    """)
    assert output.split() == ["6"] * 10


def test_a_fit_that_did_not_converge_says_so(subject):
    options = {
        "num_chains": 1,
        "warmup_steps": 0,
        "num_samples": 8,
        "max_tree_depth": 1,
        "progress_bar": False,
    }
    with pytest.warns(pyrogp.ConvergenceWarning, match=r"(R-hat|ESS) is .* Raise") as caught:
        fit = subject.model().fit(subject.x, subject.y, method="nuts", seed=0, **options)
    assert caught[-1].filename == __file__ and fit.problems[0] in repr(fit)
    assert ("divergences" in repr(fit)) == bool(fit.stats["diverging"].any())
    with pytest.warns(pyrogp.ConvergenceWarning, match="Raise max_steps"):
        subject.fit()
