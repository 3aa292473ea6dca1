"""Dense factors applied to batches of vectors, without copying a factor for each vector."""

import torch
from torch import Tensor

from pyrogp._util.transforms import anywhere
from pyrogp.ops.operator import broadcast_shapes

_LARGEST_EXPONENT = 1e3  # Its exponential overflows already, and a larger one would take more squarings.
_SMALL_SQUARE = 1e-6  # Below this r², three terms give cosh r and sinh r / r to rounding.

#: A floor under what may round to zero or less, and must still have a reciprocal, or a root with a gradient.
TINY = 1e-300

SINGULAR = (
    "The covariance matrix is numerically singular: inputs repeat or the kernel is very smooth. "
    "Raise the field's jitter."
)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor. Samplers treat the error of a failure as a rejection."""
    try:
        return torch.linalg.cholesky(matrix)
    except torch.linalg.LinAlgError:
        raise torch.linalg.LinAlgError(SINGULAR) from None


def upper_cholesky(matrix: Tensor) -> Tensor:
    """The upper triangular U with U Uᵀ = matrix: the factorisation from the last row up."""
    return cholesky(matrix.flip(-2, -1)).flip(-2, -1)


def semidefinite_root(matrix: Tensor) -> Tensor:
    """A root R with R Rᵀ = matrix, which may be singular, as at a point that is already known."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not anywhere(info):
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).sqrt()[..., None, :]


def log_diagonal(factor: Tensor) -> Tensor:
    """The log determinant of a triangular factor."""
    return factor.diagonal(0, -2, -1).log().sum(-1)


def take(vectors: Tensor, index: Tensor) -> Tensor:
    """The entries ``index`` (..., m) of vectors (..., n). The batch axes broadcast."""
    if index.dim() == 1:
        return vectors.index_select(-1, index)
    batch = broadcast_shapes(vectors.shape[:-1], index.shape[:-1])
    return vectors.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def multiply(matrix: Tensor, vector: Tensor) -> Tensor:
    """A matrix (..., m, n) times vector (..., n)."""
    return torch.einsum("...mn,...n->...m", matrix, vector)


def solve(factor: Tensor, vector: Tensor, upper: bool = False) -> Tensor:
    """The inverse of a triangular factor (..., n, n) times vector (..., n)."""
    shape = broadcast_shapes(factor.shape[:-1], vector.shape)
    num_extra = len(shape) - (factor.dim() - 1)  # Leading axes that the factor lacks become columns.
    columns = vector.expand(shape).reshape(shape[:num_extra].numel(), *shape[num_extra:]).movedim(0, -1)
    return torch.linalg.solve_triangular(factor, columns, upper=upper).movedim(-1, 0).reshape(shape)


def solve_both(factor: Tensor, vector: Tensor) -> Tensor:
    """The inverse of ``factor @ factor.mT`` times vector (..., n)."""
    return solve(factor.mT, solve(factor, vector), upper=True)


def symmetric_exp(matrix: Tensor) -> Tensor:
    """The exponential of symmetric matrices (..., d, d). Its gradient is finite at repeated eigenvalues."""
    mean = matrix.diagonal(0, -2, -1).mean(-1)[..., None, None]
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    traceless = matrix - mean * identity
    if matrix.shape[-1] != 2:
        bounded = traceless.nan_to_num().clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return mean.exp() * torch.linalg.matrix_exp(bounded.contiguous())  # NaN still arrives by the mean.

    # This closed form is 15 times as quick.
    # With eigenvalues ±r, it is cosh(r) I + sinh(r) / r · traceless, and both factors are smooth in r².
    square = traceless[..., :1, :1].square() + traceless[..., :1, 1:].square()
    r = square.clamp(min=_SMALL_SQUARE).sqrt()
    is_small = square < _SMALL_SQUARE
    even = torch.where(is_small, 1 + square * (1 / 2 + square / 24), r.cosh())
    odd = torch.where(is_small, 1 + square * (1 / 6 + square / 120), r.sinh() / r)
    return mean.exp() * (even * identity + odd * traceless)


def identity(size: int, like: Tensor) -> Tensor:
    """The identity matrix, made on the device of another tensor and in its dtype."""
    return torch.eye(size, dtype=like.dtype, device=like.device)
