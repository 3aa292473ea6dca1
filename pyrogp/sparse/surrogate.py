"""Sampling inducing values around the data, so that they do not hold the hyperparameters back.

Many rows pin the process at the inducing points, and so tie its whitened values to the kernel. As in
``SurrogateReparam``, a quadratic log likelihood is frozen once, here a full M × M one, and the values are
their conditional under it, as a map of noise. The posterior is the same for any such quadratic.
"""

from collections.abc import Callable

import pyro
import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp.ops import dense
from pyrogp.sparse.conditional import Conditional, Mixtures, TwoLevel

_MOST_ROWS, _NEWTON_STEPS = 20_000, 30


class InducingSurrogate(Frozen):
    """The log likelihood pullᵀv - vᵀ gram v / 2, for the whitened values v of a process with this factor and
    loc.
    """

    def __init__(self, gram: Tensor, pull: Tensor, factor: Tensor, loc: Tensor) -> None:
        self.gram, self.pull, self.factor, self.loc = gram, pull, factor, loc

    @classmethod
    def at_mode(
        cls, whole: Conditional | TwoLevel, x: Tensor, y: Tensor, slopes: Callable[[Tensor, Tensor], Tensor]
    ) -> "InducingSurrogate":
        """By Newton's method. ``slopes(y, f)`` gives each row's slope and curvature."""
        rows = slice(None, None, -(-len(y) // _MOST_ROWS))
        normals = whole(x[rows])
        normals = normals.given(normals.upper.mean) if isinstance(normals, Mixtures) else normals
        process = normals._conditional
        loadings = torch.linalg.solve_triangular(process._factor, normals._cross, upper=False)
        f, weight = torch.zeros_like(y[rows]), len(y) / len(y[rows])
        for _ in range(_NEWTON_STEPS):
            slope, curvature = weight * slopes(y[rows], process.loc + f)
            gram, pull = loadings * curvature @ loadings.T, loadings @ (curvature * f + slope)
            step = torch.linalg.solve(gram + torch.eye(len(gram)).to(gram), pull) @ loadings - f
            if (curvature * step.square()).sum() < 0.01:
                break
            # Far from the mode, a step along an exponential likelihood overshoots wildly.
            bend = (
                (weight * slopes(y[rows], process.loc + f + step)[1] / curvature).log().nan_to_num(0, 50, 0)
            )
            f = f + step / (bend.max() / 2).clamp(min=1)
        return cls(gram, pull, process._factor, process.loc)

    def _given(self, process: Conditional) -> tuple[Tensor, Tensor]:
        """The mean of that process's whitened values, and the upper factor U of their precision U Uᵀ."""
        carry = torch.linalg.solve_triangular(self.factor, process._factor, upper=False)
        shift = dense.solve(self.factor, (process.loc - self.loc).expand(len(carry)))
        precision = torch.eye(len(carry)).to(carry) + carry.T @ self.gram @ carry
        upper = dense.upper_cholesky(precision)
        pull = dense.solve(upper, carry.T @ (self.pull - self.gram @ shift), upper=True)
        return dense.solve(upper.T, pull), upper

    def place(self, name: str, whole: Conditional | TwoLevel, noise: Tensor) -> None:
        """Give a process its values, as the site ``name``, from a standard normal site's ``noise``.

        The values, and not the noise, then have the standard normal prior.
        """
        process = whole.lower if isinstance(whole, TwoLevel) else whole
        mean, upper = self._given(process)
        values = process.values = pyro.deterministic(name, mean + dense.solve(upper.T, noise))
        pyro.factor(f"{name}_prior", 0.5 * (noise @ noise - values @ values) - dense.log_diagonal(upper))
