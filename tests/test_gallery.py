"""The gallery's analyses, with default settings, beside the published results."""

import importlib

import pytest

from tests.data import data_file

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")]


@pytest.fixture
def run(tmp_path, default_float32):
    def run(name, file, method="laplace"):
        fit, comparison = importlib.import_module(f"examples.gallery.{name}").main(
            data_file(file), tmp_path, method
        )
        assert fit.problems == [] and (tmp_path / f"{name}.png").exists()
        return comparison

    return run


def gaps(comparison):
    return (comparison["mean"] - comparison["published"]).abs()


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_lip_cancer_has_stans_posterior(run, method):
    comparison = run("lip_cancer", "scotland_lip.csv", method)
    assert (gaps(comparison) < 0.2 * comparison["its error"]).all()
    assert (comparison["sd"] / comparison["its error"]).between(0.85, 1.15).all()


def test_loa_loa_is_within_the_published_errors(run):
    comparison = run("loa_loa", "loaloa.csv")
    assert (gaps(comparison) < comparison["its error"]).all()


def test_rongelaps_published_estimates_are_within_a_posterior_sd(run):
    comparison = run("rongelap", "rongelap.csv")
    assert (gaps(comparison) < comparison["sd"]).all()


def test_the_cod_index_is_within_a_tenth_of_the_published_one_on_its_mesh(run):
    data_file("pcod_mesh_vertices.csv")
    comparison = run("cod", "pcod.csv")
    published = comparison["sdmTMB's Tweedie"]
    assert (comparison["Tweedie", "index"] / published["index"]).between(0.9, 1.1).all()
    assert comparison["delta-gamma", "index"].between(published["lower"], published["upper"]).all()


@pytest.mark.parametrize(("name", "file"), [("meuse", "meuse.csv"), ("light_curve", "agn_light_curve.csv")])
def test_gaussian_analyses_match_dense_algebra(run, name, file):
    comparison = run(name, file)
    assert (gaps(comparison) < 0.2 * comparison["its error"]).all()
    assert (comparison["sd"] / comparison["its error"]).between(0.8, 1.25).all()


def test_a_barrier_has_the_correlations_of_finite_differences(tmp_path, default_float32):
    fit, comparison = importlib.import_module("examples.gallery.coast").main(tmp_path)
    coastal, plain = comparison.loc["with the coast"], comparison.loc["without"]
    assert fit.problems == [] and coastal["RMSE"] < plain["RMSE"]
    assert coastal["worst correlation"] < 0.05 and plain["worst correlation"] > 0.3


def test_mauna_loa_has_the_dense_likelihood(run):
    comparison = run("mauna_loa", "mauna_loa_co2.csv")
    assert comparison["state space"] == pytest.approx(comparison["dense"], rel=1e-6)


def test_beilschmiedia_favours_high_and_steep_ground(run):
    summary = run("beilschmiedia", "bei_counts.csv")
    assert (summary.loc[["slopes[0]", "slopes[1]"], "2.5%"] > 0).all()


def test_areas_over_time_recovers_the_truth_and_forecasts(tmp_path, default_float32):
    fit, comparison, coverage = importlib.import_module("examples.gallery.areas_over_time").main(tmp_path)
    assert fit.problems == []
    assert ((comparison["mean"] - comparison["truth"]).abs() < 2 * comparison["sd"]).all()
    assert coverage["fitted"] == pytest.approx(0.9, abs=0.04)
    assert coverage["forecast"] == pytest.approx(0.9, abs=0.08)


def test_two_responses_have_the_dense_posterior(tmp_path, default_float32):
    fit, comparison = importlib.import_module("examples.gallery.two_responses").main(tmp_path)
    assert fit.problems == []
    assert ((comparison["mean"] - comparison["dense mean"]).abs() < 0.2 * comparison["dense sd"]).all()
    assert (comparison["sd"] / comparison["dense sd"]).between(0.8, 1.25).all()
