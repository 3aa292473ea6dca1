"""The two-level model with both of its processes sampled around the data.

The rows pin the length scales wherever the inducing points can barely follow the function, and given those
they pin the function. Whitened values would then tie each level to everything above it. So each is its
conditional under a frozen quadratic likelihood, as a map of noise, which leaves the posterior as it is.
"""

import functools

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp._optimize.hessian import difference_hessian
from pyrogp._util.torch_modes import with_autograd
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base.priors import Priors, sample_standard
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation
from pyrogp.models.sparse import model
from pyrogp.models.sparse.model import Inducing, Values
from pyrogp.models.sparse.program import SparseProgram
from pyrogp.models.sparse.schemes import starting_observations, starting_parameters
from pyrogp.sparse import Conditional, Mixtures
from pyrogp.sparse.internal import prior_factor, whitened_values
from pyrogp.sparse.surrogate import InducingSurrogate, RowSurrogate, row_surrogate_at_mode

_HESSIAN_STEP = 1e-5


def _log_length_scale(inducing: Inducing, values: Values) -> Conditional:
    """The upper process with the kernel's own length scale as its mean, since the rows see only their sum."""
    level = values["length_scale"].log().mean()
    return Conditional(inducing.points, model.upper_covariance(inducing, values), None, level)


def _noise(name: str, inducing: Inducing) -> Tensor:
    return sample_standard(f"{name}_whitened", (len(inducing.points),), inducing.points)


def _sample_upper(surrogate: InducingSurrogate, inducing: Inducing, values: Values) -> Tensor:
    process = _log_length_scale(inducing, values)
    surrogate.place("hyper_inducing", process, _noise("hyper_inducing", inducing))
    return whitened_values(process)


def _at_rows(inducing: Inducing, rows: Rows, values: Values) -> Mixtures:
    f = model.at_rows(model.build_process(inducing, values, None), rows, values)
    assert isinstance(f, Mixtures)
    return f


def two_level_model(
    inducing: Inducing,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    upper: InducingSurrogate,
    lower: RowSurrogate,
) -> None:
    """The model, with the sites ``hyper_inducing`` and ``inducing`` as maps of noise."""
    sample_upper = functools.partial(_sample_upper, upper)
    values, arguments = model.sample_parameters(inducing, rows, likelihood, priors, variation, sample_upper)
    f = _at_rows(inducing, rows, values)
    lower.place("inducing", f, _noise("inducing", inducing))
    pyro.sample("y", model.expected(f, likelihood, arguments).to_event(1), obs=rows.y)


@with_autograd
def _upper_surrogate(program: SparseProgram, lower: RowSurrogate) -> InducingSurrogate:
    """The curvature of the evidence in the length scales at the start, which is taken for their mode."""
    inducing, rows, *_ = program.arguments
    values, _ = starting_parameters(program)
    start = values["hyper_inducing"].double()

    def gradient_at(offset: np.ndarray | float) -> np.ndarray:
        whitened = (start + torch.as_tensor(offset).to(start)).requires_grad_()
        energy = -lower.log_evidence(_at_rows(inducing, rows, values | {"hyper_inducing": whitened}))
        return torch.autograd.grad(energy, whitened)[0].cpu().numpy()

    hessian = difference_hessian(gradient_at, gradient_at(0.0), np.eye(len(start)), _HESSIAN_STEP)
    curvatures, directions = torch.linalg.eigh(torch.from_numpy(hessian).to(start))
    gram = directions * curvatures.clamp(min=0) @ directions.T
    process = _log_length_scale(inducing, values)
    return InducingSurrogate(gram, start + gram @ start, prior_factor(process), process.loc)


def find_surrogates(program: SparseProgram) -> tuple[InducingSurrogate, RowSurrogate]:
    """What the rows say of the length scales, and of their own values."""
    lower = row_surrogate_at_mode(*starting_observations(program))
    return _upper_surrogate(program, lower), lower
