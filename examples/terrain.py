"""A minibatch training script: 138,632 elevations around the Jacksboro fault, through 256 inducing points.

Run: python examples/terrain.py [steps] [folder for the plot]
"""

import sys
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from matplotlib.cbook import get_sample_data
from pyro.infer import SVI, Trace_ELBO

from pyrogp import sparse


def load():
    """Inputs in the unit square and standardised heights, in random order; the heights' map and their sd."""
    heights = torch.tensor(get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype("float32"))
    x = torch.cartesian_prod(*(torch.linspace(0, 1, size) for size in heights.shape))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    return x[order], ((heights - heights.mean()) / heights.std()).flatten()[order], heights


def make_kernel():
    return gpytorch.kernels.ScaleKernel(
        gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2).initialize(lengthscale=0.1)
    )


def model(layer, x, y, batch_size=1024):
    noise_scale = pyro.param("noise_scale", x.new_tensor(0.5), constraint=dist.constraints.positive)
    process = layer.model()
    with pyro.plate("rows", len(x), subsample=torch.randint(len(x), (batch_size,))) as rows:
        pyro.sample("y", sparse.ExpectedNormal(process(x[rows]), noise_scale), obs=y[rows])


def guide(layer, x, y):
    layer.guide()


def log_density(layer, noise_scale, x, y):
    with torch.no_grad():
        f = layer(x)
        return dist.Normal(f.mean, (f.variance + noise_scale**2).sqrt()).log_prob(y).mean().item()


def main(steps=1500, folder="out"):
    pyro.set_rng_seed(0)
    x, y, heights = load()
    layer = sparse.SparseLayer(sparse.select_inducing(x, 256).to(x), make_kernel())
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    for step in range(int(steps)):
        loss = svi.step(layer, x[5000:], y[5000:])
        if step % 100 == 0:
            print(f"step {step:4d}  ELBO a row {-loss / len(x[5000:]):.3f}")
    score = log_density(layer, pyro.param("noise_scale"), x[:5000], y[:5000]) - heights.std().log().item()
    print(f"Held-out log density, in metres: {score:.3f}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    with torch.no_grad():
        fitted = layer(torch.cartesian_prod(*[torch.linspace(0, 1, 100)] * 2)).mean.reshape(100, 100)
    for ax, title, image in zip(
        axes, ("elevation (m)", "fitted"), (heights, heights.mean() + heights.std() * fitted), strict=True
    ):
        drawn = ax.imshow(image, extent=(0, 1, 0, 1), vmin=heights.min(), vmax=heights.max(), cmap="terrain")
        ax.set_title(title)
    figure.colorbar(drawn)
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, "terrain.png"))
    return score


if __name__ == "__main__":
    main(*sys.argv[1:])
