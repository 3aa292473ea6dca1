"""A Gaussian Markov random field with any sparse precision."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, ParameterError, device_of, validating
from pyrogp._util.memo import Memo
from pyrogp._util.transforms import anywhere, to_numpy
from pyrogp.distributions.areal.field import GraphField, GraphTransport
from pyrogp.distributions.areal.precision import PrecisionLike, read_precision
from pyrogp.distributions.sparse_form import MarkovForm, MarkovPattern
from pyrogp.ops.sparse_cholesky import SparseCholesky

_MARKOV_PATTERNS = Memo(8)
_NOT_POSITIVE_DEFINITE = (
    "precision is not positive definite, or is singular to rounding. Keep its parameters in their range, "
    "such as |alpha| < 1 in a CAR model, and give islands a positive diagonal. For a Laplacian, use ICAR."
)


class SparseGMRF(GraphField):
    """A field with any sparse positive-definite precision: a proper CAR, Leroux's model, or an SPDE mesh.

    It is differentiable in the matrix's values. Their pattern is ordered once, by approximate minimum degree.
    The density then costs a sparse factorisation: on a map, O(n^1.5) time and O(n log n) memory. A matrix
    that is not positive definite is an error, or a rejection during sampling.

    Args:
        precision: A symmetric matrix (n, n), or a list of ``(weight, matrix)`` terms that stands for their
            sum. A matrix is a SciPy sparse one, a NumPy array or a PyTorch tensor, and a weight has the batch
            shape. Terms of fixed matrices are quickest: a sparse tensor of sampled values cannot be traced,
            and every entry of a dense tensor counts as part of the pattern.
        loc: The mean, a scalar or of shape (..., n).

    Example:
        >>> import scipy.sparse
        >>> from pyrogp import Adjacency
        >>> laplacian = Adjacency([(0, 1)], 2).laplacian
        >>> leroux = SparseGMRF([(0.5, laplacian), (0.5, scipy.sparse.eye_array(2))])
        >>> leroux.variance.round(decimals=2).tolist()
        [1.33, 1.33]

    Reference:
        Rue and Held, "Gaussian Markov Random Fields: Theory and Applications".
    """

    def __init__(self, precision: PrecisionLike, loc: ArrayLike = 0.0) -> None:
        self._precision = read_precision(precision, device_of(loc))
        pattern, values, dtype = self._precision
        super().__init__(loc, values.shape[:-1], (pattern.size,), dtype, values.device)
        if validating() and anywhere(self.log_jacobian.isnan()):
            raise ParameterError(_NOT_POSITIVE_DEFINITE)

    @lazy_property
    def _factor(self) -> SparseCholesky:
        return SparseCholesky.of(self._precision.pattern, self._precision.values)

    @lazy_property
    def site_variance(self) -> Tensor:
        return self._factor.inverse_diagonal()

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._factor.color(noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return self._factor.whiten(residual)

    @property
    def log_jacobian(self) -> Tensor:
        return self._factor.log_det()

    @property
    def _precision_diagonal(self) -> Tensor:
        return self._precision.diagonal()

    def sparse_precision(self) -> MarkovForm:
        indptr = self._precision.pattern.indptr
        indices = self._precision.pattern.indices
        pattern = _MARKOV_PATTERNS.recall([indptr, indices], lambda: _lower_triangle(indptr, indices))
        return MarkovForm(pattern, self._precision.values, self._log_det)

    def _log_det(self) -> Tensor:
        """That of the precision, by a factor that the field does not keep."""
        return 2 * SparseCholesky.of(self._precision.pattern, self._precision.values).log_det()

    def _same_sites(self, onto: "SparseGMRF") -> bool:
        here = self._precision
        there = onto._precision
        return all(map(torch.equal, (here.values, *here.pattern[:2]), (there.values, *there.pattern[:2])))

    def _given(self, precision: Tensor, shift: Tensor) -> "AddedPrecision":
        factor = SparseCholesky.of(self._precision.pattern, self._precision.values, precision)
        return AddedPrecision(self, factor, shift)


def _lower_triangle(indptr: Tensor, indices: Tensor) -> MarkovPattern:
    """The pattern whose upper triangle has these compressed columns."""
    size = len(indptr) - 1
    return MarkovPattern(size, np.arange(size).repeat(np.diff(to_numpy(indptr))), to_numpy(indices))


class AddedPrecision(GraphTransport):
    """The field given pseudo-observations, from the ``factor`` of its precision with theirs added."""

    field: SparseGMRF

    def __init__(self, field: SparseGMRF, factor: SparseCholesky, shift: Tensor) -> None:
        self.field = field
        self.factor = factor
        self._center = self.factor.solve(shift)
        self._inner_log_det = field.log_jacobian - self.factor.log_det()

    def color(self, noise: Tensor) -> Tensor:
        return self.factor.color(self._center + noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return self.factor.whiten(residual) - self._center

    def _inner(self, noise: Tensor) -> Tensor:
        return self.field.whiten_residual(self.color(noise))

    def pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.color(noise)
        return residual, self._inner_log_det - 0.5 * self.field.whiten_residual(residual).square().sum(-1)

    def variance(self) -> Tensor:
        return self.factor.inverse_diagonal()
