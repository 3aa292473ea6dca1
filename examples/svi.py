"""An SVI training script: counts on a map, with a guide that keeps the field's correlations.

Run: python examples/svi.py
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO

import pyrogp
from pyrogp.distributions import NNGP
from pyrogp.infer import AutoField
from pyrogp.kernels import Matern


def model(graph, counts=None):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    length_scale = pyro.sample("length_scale", dist.LogNormal(-2.0, 1.0))
    f = pyro.sample("f", NNGP(graph, Matern(1.5, length_scale, scale), loc=loc))
    return pyro.sample("counts", dist.Poisson(f.exp()).to_event(1), obs=counts)


def main(size=2000, steps=800):
    pyro.set_rng_seed(0)
    graph = pyrogp.NeighborGraph(torch.rand(size, 2), num_neighbors=10)
    truth = NNGP(graph, Matern(1.5, length_scale=0.1), loc=1.0).sample()
    counts = torch.poisson(truth.exp())

    guide = AutoField(model)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.03, "lrd": 0.1 ** (1 / steps)}), Trace_ELBO())
    for step in range(steps):
        loss = svi.step(graph, counts)
        if step % 100 == 0:
            print(f"step {step:4d}  ELBO {-loss:9.1f}")

    draws = Predictive(model, guide=guide, num_samples=200, return_sites=["length_scale", "f"])(graph)
    low, high = draws["f"].reshape(200, -1).quantile(torch.tensor([0.025, 0.975]), 0)
    coverage = ((low < truth) & (truth < high)).double().mean().item()
    print(
        f"Length scale {draws['length_scale'].median():.3f} (true 0.1); 95% bands cover "
        f"{coverage:.1%} of the field"
    )
    return coverage


if __name__ == "__main__":
    main()
