import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

import pyrogp
from pyrogp import Fit, Prediction
from pyrogp.results import replay
from pyrogp.results.diagnostics import diagnose

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz

SAVED = Path(__file__).parent / "saved"


def autoregression(correlation, *shape):
    draws = torch.randn(*shape)
    for t in range(1, shape[1]):
        draws[:, t] += correlation * draws[:, t - 1]
    return draws


@pytest.fixture
def fit():
    samples = {
        "a": torch.randn(2, 200),
        "b/c": torch.randn(2, 200, 2).float(),
        "file": torch.randn(2, 200, 5, 6),
    }
    return Fit(
        samples, {"diverging": torch.zeros(2, 200, dtype=torch.bool)}, method="nuts", seed=3, seconds=1.0
    )


@pytest.fixture
def prediction():
    loc, scale = torch.randn(5, 4) * torch.tensor([0.0, 1, 10, 1000]), torch.rand(5, 4) + 0.1
    return Prediction(torch.arange(4.0)[:, None], loc, scale, torch.randn(7, 4))


@pytest.mark.parametrize(
    "change", [lambda x: x, torch.exp, torch.round, lambda x: x + torch.arange(4)[:, None] / 3]
)
@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_diagnostics_match_arviz(correlation, change):
    draws = change(autoregression(correlation, 4, 1001))
    r_hat, ess = diagnose(draws)
    assert r_hat == pytest.approx(float(arviz.rhat(draws.numpy())), abs=1e-3)
    assert ess == pytest.approx(float(arviz.ess(draws.numpy())), rel=0.03)


def test_summary(fit):
    table = fit.summary()
    assert list(table.index) == ["a", "b/c[0]", "b/c[1]", "file[:5, :6]"]
    assert table.loc["a", "mean"] == pytest.approx(fit.samples["a"].mean())
    assert (
        table.loc["file[:5, :6]", "ess"] == fit.summary("file").ess.min() and len(fit.summary("file")) == 30
    )
    assert "2 × 200 draws" in repr(fit)
    with pytest.raises(ValueError, match="unknown names"):
        fit.summary("d")
    with pytest.raises(ValueError, match="your own model"):
        fit.predict([0.0])


def test_problems(fit):
    assert fit.problems == []
    fit.stats["diverging"][0, :3] = True
    assert "3 of 400 transitions" in fit.problems[0]
    slow = Fit({"a": autoregression(0.99, 2, 200)}, {}, method="nuts", seed=0, seconds=1.0)
    assert "The ESS is" in slow.problems[-1]
    assert "never moved" in Fit({"a": torch.ones(2, 200)}, {}, method="nuts", seed=0, seconds=1.0).problems[0]


def test_arviz_and_plots(fit, prediction):
    data = fit.to_arviz()
    np.testing.assert_array_equal(data.posterior["file"], fit.samples["file"])
    assert data.sample_stats["diverging"].shape == (2, 200)
    assert [ax.get_title() or ax.get_ylabel() for ax in fit.plot().axes] == ["a", "b/c", "file: mean"]
    np.testing.assert_array_equal(prediction.plot().axes[0].lines[0].get_ydata(), prediction.mean)


def test_prediction_is_the_exact_mixture(prediction):
    parts = scipy.stats.norm(prediction._loc, prediction._scale)
    low, high = prediction.interval(0.9)
    np.testing.assert_allclose([parts.cdf(low).mean(0), parts.cdf(high).mean(0)], [[0.05] * 4, [0.95] * 4])
    np.testing.assert_allclose(prediction.log_prob(low), np.log(parts.pdf(low).mean(0)))
    np.testing.assert_allclose(prediction.std**2, parts.moment(2).mean(0) - parts.mean().mean(0) ** 2)
    np.testing.assert_array_equal(prediction.summary(0.9).upper, high)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        prediction.interval(95)


def test_round_trip(fit, prediction, tmp_path):
    fit.save(tmp_path / "fit")
    prediction.save(str(tmp_path / "prediction.npz"))
    loaded = pyrogp.load(tmp_path / "fit")
    torch.testing.assert_close((loaded.samples, loaded.stats), (fit.samples, fit.stats), rtol=0, atol=0)
    assert repr(loaded) == repr(fit) and loaded.seed == 3
    assert pyrogp.load(tmp_path / "prediction.npz").summary().equals(prediction.summary())


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    fit.save(tmp_path / "fit.npz")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.npz"]
    assert repr(pyrogp.load(tmp_path / "fit.npz")) == repr(fit)


def test_bad_files_are_named(fit, tmp_path):
    path = tmp_path / "fit.npz"
    fit.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99}).encode()
    for damage, message in [
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: path.write_text("x,y"), "not a pyrogp file"),
        (lambda: np.savez(path, a=np.ones(2)), "not saved by pyrogp"),
        (
            lambda: np.savez(path, **arrays | {"header": np.frombuffer(newer, np.uint8)}),
            "version 99.* Upgrade",
        ),
        (
            lambda: np.savez(path, **arrays | {"fit/samples/a": np.array([print], object)}),
            "allow_pickle=False",
        ),
    ]:
        damage()
        with pytest.raises(ValueError, match=message):
            pyrogp.load(path)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.fit.npz")), ids=lambda path: path.name)
def test_fits_saved_by_each_release_still_predict_the_same(path, monkeypatch):
    """Never regenerate these files: they stand for what users have on disk."""
    if (
        "full_rank" in path.name
    ):  # That release held its parameter fields at their means, and ours draws them.
        at_means = replay.run_at_means
        monkeypatch.setattr(replay, "run_at_means", lambda *args, drawn=(): at_means(*args))
    fit = pyrogp.load(path)
    expected = pyrogp.load(str(path).replace(".fit.", ".prediction."))
    columns = path.with_name(path.name.replace(".fit.", ".columns."))
    given = dict(np.load(columns)) if columns.exists() else {}
    prediction = fit.predict(expected.x, noise=True, num_draws=len(expected.samples), **given)
    torch.testing.assert_close((prediction.mean, prediction.std), (expected.mean, expected.std))
    assert fit.plot().axes and len(fit.summary()) > 0
