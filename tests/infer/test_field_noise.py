"""AutoField's spreads on grids and for sums of fields, against dense algebra."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from pyro.ops.indexing import Vindex

import pyrogp
from pyrogp import Grid, NeighborGraph
from pyrogp._program.strategies import init_near_center
from pyrogp.distributions import NNGP, RFFTGP, DenseGP, KroneckerGP, NonstationaryGMRF
from pyrogp.infer import AutoField
from pyrogp.infer.svi import field_noise
from pyrogp.infer.svi import training as variational
from pyrogp.infer.svi.auto_field import draw_sites
from pyrogp.kernels import Matern

LINE = Grid(24, 1 / 24)
PADDED = LINE.padded(0.2)
SIDE = Grid(5, 0.2)
FIELDS = {
    "FFT": lambda: RFFTGP(PADDED, Matern(1.5, 0.2), loc=1.0),
    "Kronecker": lambda: KroneckerGP([DenseGP(SIDE.points, Matern(1.5, 0.4))] * 2),
    "dense": lambda: DenseGP(LINE.points, Matern(1.5, 0.6)),
    "banded": lambda: NonstationaryGMRF(LINE, -2.0),
    "NNGP": lambda: NNGP(NeighborGraph(LINE.points, 4), Matern(0.5, 0.3)),
}
SEEN = torch.cat([torch.arange(9), torch.arange(15, 24)])


def covariance_of(field):
    identity = torch.eye(field.noise_shape.numel()).reshape(-1, *field.noise_shape)
    root = (field.color(identity) - field.mean).flatten(1)
    return root.T @ root


def noisy_sum(kinds):
    """A model of a sum of fields with a gap and uneven noise, and the fields' posterior covariance."""
    fields = {kind: FIELDS[kind]() for kind in kinds}
    noise = 0.1 * torch.randn(len(SEEN)).exp()
    y = torch.randn(len(SEEN))

    def model():
        values = [pyro.sample(kind, field).flatten(-field.event_dim) for kind, field in fields.items()]
        pyro.sample("y", dist.Normal(sum(value[..., SEEN] for value in values), noise).to_event(1), obs=y)

    prior = torch.block_diag(*map(covariance_of, fields.values()))
    design = torch.cat([torch.eye(field.event_shape.numel())[SEEN] for field in fields.values()], 1)
    return model, torch.linalg.inv(prior.inverse() + (design.T / noise**2) @ design)


def draws_and_densities(guide, count):
    guide()
    with torch.no_grad(), pyro.plate("draws", count):
        guide()
    sites = [site for site in guide.get_traces()[1].nodes.values() if site["name"] in FIELDS]
    draws = torch.cat([site["value"].flatten(1) for site in sites], 1)
    return draws, sum(site["fn"].log_prob(site["value"]) for site in sites)


@pytest.mark.parametrize("kinds", ["FFT", "Kronecker", "FFT dense", "banded NNGP"])
def test_gaussian_noise_gives_the_exact_covariance_and_density(kinds):
    model, covariance = noisy_sum(kinds.split())
    guide = AutoField(model)
    draws, log_density = draws_and_densities(guide, 4000)
    center = torch.cat([guide.median()[kind].detach().flatten() for kind in kinds.split()])
    expected = dist.MultivariateNormal(center, (covariance + covariance.T) / 2)
    torch.testing.assert_close(log_density, expected.log_prob(draws), atol=1e-2, rtol=0)
    torch.testing.assert_close(draws.std(0), expected.stddev, atol=0, rtol=0.06)


def test_a_large_field_correlates_its_lowest_modes(monkeypatch):
    monkeypatch.setattr(field_noise, "_MOST_COORDINATES", 15)
    model, _ = noisy_sum(["FFT"])
    guide = AutoField(model)
    draws, log_density = draws_and_densities(guide, 20_000)
    assert guide._field_noise.chosen.tolist() == [*range(8), *range(PADDED.shape[0] - 7, PADDED.shape[0])]
    entropy = dist.MultivariateNormal(draws.mean(0), draws.T.cov()).entropy()
    assert -log_density.mean().item() == pytest.approx(entropy.item(), abs=0.1)


def test_fields_in_a_plate_keep_their_own_spreads():
    noise = 0.2 * torch.randn(2, 24).exp()

    def model():
        with pyro.plate("series", 2, dim=-1):
            f = pyro.sample("f", RFFTGP(LINE, Matern(1.5, 0.2)))
            pyro.sample("y", dist.Normal(f, noise).to_event(1), obs=torch.zeros(2, 24))

    guide = AutoField(model)
    guide()
    with pyro.plate("draws", 4000, dim=-2):
        draws = guide()["f"].detach()
    precision = covariance_of(RFFTGP(LINE, Matern(1.5, 0.2))).inverse() + torch.diag_embed(noise**-2)
    torch.testing.assert_close(draws.std(0), precision.inverse().diagonal(0, 1, 2).sqrt(), atol=0, rtol=0.06)


def test_minibatches_give_the_spreads_of_all_the_rows():
    noise = 0.3 * (0.5 * torch.randn(len(SEEN))).exp()

    def model():
        f = pyro.sample("f", FIELDS["FFT"]())
        with pyro.plate("rows", len(SEEN), 6, dim=-1) as rows:
            pyro.sample("y", dist.Normal(Vindex(f)[..., SEEN[rows]], noise[rows]), obs=torch.ones(6))

    guide = AutoField(model)
    trainer = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.003}), pyro.infer.Trace_ELBO())
    for _ in range(30):
        trainer.step()
    with pyro.plate("draws", 4000, dim=-2):
        draws = guide()["f"].detach().flatten(1)
    precision = covariance_of(FIELDS["FFT"]()).inverse()
    precision[SEEN, SEEN] += noise**-2
    torch.testing.assert_close(draws.std(0), precision.inverse().diagonal().sqrt(), atol=0, rtol=0.1)


def test_an_older_checkpoint_resumes_with_independent_noise():
    model, _ = noisy_sum(["FFT"])
    training = variational.Training(model, AutoField(model), 0.05)
    state = training.state()
    state["guide"] = {name: value for name, value in state["guide"].items() if "field_noise" not in name}
    training.resume(state)
    standard = torch.randn(PADDED.shape)
    draw = training.guide._field_noise(standard)
    assert torch.equal(draw.noise, standard)
    torch.testing.assert_close(draw.log_density, dist.Normal(0.0, 1.0).log_prob(standard))


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [{}, {"length_scale": 0.5}], ids=["default start", "chosen start"])
def test_counts_on_a_padded_grid_have_the_spreads_of_nuts(chosen):
    line = Grid(128, 1 / 32)
    grid = line.padded(0.3)
    seen = torch.cat([torch.arange(50), torch.arange(65, 128)])
    exposure = 5 * torch.randn(len(seen)).exp()
    counts = torch.poisson(exposure * RFFTGP(grid, Matern(1.5, 0.2)).sample()[seen].exp())

    def model():
        length_scale = pyro.sample("length_scale", dist.LogNormal(-1.6, 0.3))
        f = pyro.sample("level", dist.Normal(0.0, 2.0)) + pyro.sample(
            "f", RFFTGP(grid, Matern(1.5, length_scale))
        )
        pyro.sample("counts", dist.Poisson(exposure * f[seen].exp()).to_event(1), obs=counts)

    start = init_to_value(values={k: torch.tensor(v) for k, v in chosen.items()}, fallback=init_near_center)
    guide = AutoField(model, init_loc_fn=start)
    variational.Training(model, guide, 0.05).run(2000)
    exact = pyrogp.sample(model, num_chains=1, warmup_steps=200, seed=0, progress_bar=False).samples["f"]
    ratio = draw_sites(guide, 1000)["f"].std(0) / exact.std((0, 1))
    assert ((ratio - 1).abs() < 0.15).double().mean() >= 0.9
