"""A ready-made model is a Pyro program on public names, and has no powers that a copy of it lacks."""

import ast
import importlib
import inspect
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import pyrogp
from pyrogp.models import AdditiveGP, LatentGP, Priors, SparseGP, SpatialGP, TwoLevelGP, Variation

pytestmark = pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
PUBLIC = {
    f"pyrogp.{name}"
    for name in ("distributions", "geometry", "kernels", "likelihoods", "models.base", "sparse")
}
POINTS = np.random.default_rng(1).random((6, 2))
MODELS = {
    "two_level": lambda **given: TwoLevelGP(grid_size=14, **given),
    "spatial": lambda **given: SpatialGP(vary="range", num_basis=2, **given),
    "additive": lambda **given: AdditiveGP(grid_size=8, **given),
    "latent": lambda **given: LatentGP(**given),
    "sparse": lambda **given: SparseGP(inducing=POINTS, **given),
}
BRIEF = {"num_chains": 1, "warmup_steps": 10, "num_samples": 3, "max_tree_depth": 3, "progress_bar": False}


def source_of(name):
    return Path(pyrogp.models.__file__).parent / name / "model.py"


@pytest.mark.parametrize("name", MODELS)
def test_a_program_imports_public_names_only(name):
    for node in ast.walk(ast.parse(source_of(name).read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pyrogp"):
            assert node.module in PUBLIC
            assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))


@pytest.mark.parametrize("likelihood", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_a_copy_of_the_program_predicts_as_the_ready_made_model_does(name, likelihood, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.random((20, 1 if name == "two_level" else 2))
    x_new = 0.2 + 0.6 * rng.random((3, x.shape[1]))
    depth = rng.standard_normal(23)
    y = rng.poisson(np.exp(1 + np.sin(4 * x[:, 0]) + 0.3 * depth[:20]))
    ready_made = MODELS[name](likelihood=likelihood)
    program = ready_made.prepare(x, y, covariates=depth[:20])
    copied = runpy.run_path(shutil.copy(source_of(name), tmp_path))[program.model.__name__]
    assert inspect.getfile(copied).startswith(str(tmp_path))

    fit = pyrogp.fit(copied, *program.arguments, seed=0, **BRIEF)
    predictive = pyrogp.Predictive(copied, fit, *program.arguments, num_draws=300)
    draws = predictive(*program.arguments_at(x_new, covariates=depth[20:]))["y"]
    fit.program = program
    expected = fit.predict(x_new, noise=True, covariates=depth[20:])
    squares = (draws - expected.mean).square()
    assert ((draws.mean(0) - expected.mean).abs() < 4.5 * expected.std / 300**0.5).all()
    assert ((squares.mean(0) - expected.std.square()).abs() < 4.5 * squares.std(0) / 300**0.5).all()
    ready_made_terms = fit.to_arviz().log_likelihood["y"][0].values[:, program.observations.rows]
    torch.testing.assert_close(
        predictive.log_likelihood()["y"], torch.tensor(ready_made_terms), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("name", [name for name in MODELS if name != "sparse"])
def test_a_copy_gives_the_ready_made_models_own_fit(name, tmp_path):
    """``SparseGP`` is left out, since it samples an equivalent, collapsed form."""
    rng = np.random.default_rng(0)
    x = rng.random((20, 1 if name == "two_level" else 2))
    y = np.sin(4 * x[:, 0]) + 0.2 * rng.standard_normal(20)
    ready_made = MODELS[name](likelihood="gaussian")
    program = ready_made.prepare(x, y)
    copied = runpy.run_path(shutil.copy(source_of(name), tmp_path))[program.model.__name__]
    options = ready_made._plan(program, "nuts", {}).options | BRIEF
    fit = pyrogp.fit(copied, *program.arguments, seed=0, **options)
    torch.testing.assert_close(fit.samples, ready_made.fit(x, y, seed=0, **BRIEF).samples)


def test_a_variation_is_the_sd_of_its_covariates_joint_effect():
    variation = Variation({"noise": ()}, {"noise": torch.zeros(1, 2)}, {"noise": torch.ones(1, 9)})
    priors = Priors({"noise_variation": 0.5})
    effects = torch.cat([variation.sample(priors)["noise"] for _ in range(500)])
    assert effects.std().item() == pytest.approx(0.5, rel=0.15)
