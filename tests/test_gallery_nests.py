"""The gallery's point pattern, beside a closed form and dense algebra on counts in cells."""

import numpy as np
import pytest
import torch
from matplotlib.path import Path
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import k1, softmax

from examples.gallery import nests
from pyrogp.priors import PCLengthScale, PCScale

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")]


def in_cells(points):
    """How many of the surveyed points lie in each cell of 0.5 km."""
    seen = points[Path(nests.SURVEYED).contains_points(points)]
    return np.histogram2d(*seen.T, 20, [(0, 10), (0, 10)])[0].ravel()


def log_evidence(covariance, counts, areas):
    """Laplace's, as in Rasmussen and Williams' algorithm 3.1."""
    f = np.log((counts + 1) / areas)
    for _ in range(20):
        rate = areas * np.exp(f)
        factor = cho_factor(covariance + np.diag(1 / rate))
        weights = cho_solve(factor, f + counts / rate - 1)
        step = covariance @ weights - f
        f = f + step
        if np.abs(step).max() < 1e-4:
            break
    half_log_determinant = np.log(np.diag(factor[0])).sum() + np.log(rate).sum() / 2
    return counts @ f - areas @ np.exp(f) - weights @ f / 2 - half_log_determinant


def dense_posterior():
    """The mean and sd of the logs of the length scale and the scale, under the exact Matérn covariance."""
    areas = 0.02**2 * in_cells(np.mgrid[0.01:10:0.02, 0.01:10:0.02].reshape(2, -1).T)
    centers = np.mgrid[0.25:10:0.5, 0.25:10:0.5].reshape(2, -1).T[areas > 0]
    counts = in_cells(nests.simulate())[areas > 0]
    distances, which = np.unique(cdist(centers, centers).clip(1e-9), return_inverse=True)
    logs = np.mgrid[-0.5:4:0.3, -1.2:2:0.25].reshape(2, -1).T
    lengths, scales = torch.tensor(logs).exp().T
    priors = PCLengthScale(range_below=1.0).log_prob(lengths) + PCScale(above=3.0).log_prob(scales)
    evidence = []
    for length, scale in np.exp(logs):
        scaled = np.sqrt(2) * distances / length
        covariance = 10.0**2 + scale**2 * (scaled * k1(scaled))[which].reshape(len(centers), -1)
        evidence.append(log_evidence(covariance, counts, areas[areas > 0]))
    shares = softmax(np.array(evidence) + priors.numpy() + logs.sum(1))
    mean = shares @ logs
    return mean, np.sqrt(shares @ (logs - mean) ** 2)


def test_nests(tmp_path, default_float32):
    fit, table = nests.main(tmp_path)
    assert fit.problems == [] and (tmp_path / "nests.png").exists()

    surveyed = table.loc["surveyed"]
    assert surveyed["mean"] == pytest.approx(surveyed["truth"], rel=0.01)
    assert surveyed["std"] == pytest.approx(np.sqrt(surveyed["truth"]), rel=0.1)
    plots = table.filter(like="plot", axis=0)
    assert plots["truth"].between(plots["2.5%"], plots["97.5%"]).all()

    mean, sd = dense_posterior()
    logs = np.log([fit.samples[name].ravel().numpy() for name in ("length_scale", "scale")])
    assert (np.abs(logs.mean(1) - mean) < 0.3 * sd).all()
    np.testing.assert_allclose(logs.std(1), sd, rtol=0.2)
