"""Separable fields on a grid of any number of axes, and sums of them."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, device_of, float_dtype
from pyrogp.distributions.field import GaussianField, Marginal, PooledField, sum_last
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.kronecker.marginal import TermMarginal
from pyrogp.distributions.kronecker.terms import Lattice, Line, Term
from pyrogp.distributions.transport import Surrogate, Transport, WhitenedTransport
from pyrogp.ops import dense, kronecker
from pyrogp.ops.operator import broadcast_shapes


def _check_lines(fields: Any, name: str) -> tuple[GaussianField, ...]:
    if not isinstance(fields, Sequence) or not fields:
        raise ValueError(f"{name} must be a list of one-dimensional fields, one for each axis.")
    for axis, field in enumerate(fields):
        if not isinstance(field, GaussianField) or field.event_dim != 1:
            raise ValueError(
                f"{name}[{axis}] must be a field with one axis, such as NonstationaryGMRF, not {field}."
            )
    return tuple(fields)


class _Separable(GaussianField):
    """A sum of terms, which ``_factors`` lists as (axes, a field for each)."""

    _factors: list[tuple[tuple[int, ...], Sequence[GaussianField]]]

    def _setup(self, lines: Sequence[GaussianField], loc: ArrayLike) -> None:
        fields = [field for _, factors in self._factors for field in factors]
        batch_shape = broadcast_shapes(*(field.batch_shape for field in fields))
        dtype = float_dtype(*(field._dtype for field in fields))
        device = device_of(*(f.loc for f in fields), loc)
        super().__init__(loc, batch_shape, [line.event_shape[0] for line in lines], dtype, device)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`.

        ``offset`` is added to the mean of y, and may have one value a row.

        The rows ``at`` may lie on an uneven lattice with missing cells, or be scattered.
        """
        return TermMarginal(self, noise_scale, at, offset)

    def _extend(
        self, lines: Sequence[GaussianField], value: ArrayLike, x_new: ArrayLike, loc: ArrayLike
    ) -> Gaussian:
        term = Term(range(self.event_dim), [Line(field) for field in lines])
        targets = Lattice.of_rows(x_new, "x_new", self.event_dim, self._device)
        tensor, explained = self._accept(value, "value", self.event_shape), term.is_explained(targets)
        weights = [
            line.weights(x) for line, x in zip(term.lines, targets.coordinates, strict=True) if x is not None
        ]
        dtype = float_dtype(self._dtype, value)
        if explained:
            return Known(kronecker.read(weights, targets.index, tensor), self.batch_shape, dtype)
        mean = self._loc_at(len(targets.index[0]), loc) + kronecker.read(
            weights, targets.index, tensor - self.loc
        )
        return _Between(mean, term, targets, self.batch_shape, dtype)


class _Between(Known):
    """A separable field between its sites, where some factor is not determined by them."""

    def __init__(
        self, mean: Tensor, term: Term, targets: Lattice, batch_shape: torch.Size, dtype: Any
    ) -> None:
        super().__init__(mean, batch_shape, dtype)
        self._term, self._targets = term, targets

    @property
    def _variance(self) -> Tensor:
        return torch.as_tensor(self._term.unexplained_variance(self._targets)).clamp(min=0)

    def _color(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._term.unexplained_root(self._targets), noise)


class _KroneckerTransport(WhitenedTransport):
    """The precision of the whitened noise is I + w G₁ ⊗ G₂ ⊗ ..., where Gₐ = RₐᵀRₐ for each factor's root.

    Its symmetric root is used, since eigenvectors themselves are not smooth in the hyperparameters.
    """

    def __init__(self, field: "KroneckerGP", surrogate: Surrogate) -> None:
        self.field, precision, rank = field, field._pool(surrogate.precision), field.event_dim
        self._roots = [Line(factor).nodes for factor in field.factors]
        grams = [root.mT @ root for root in self._roots]
        grams[0] = grams[0] * precision.flatten(-rank)[..., None]
        self._eigen = kronecker.Eigen(grams, precision.new_ones((1,) * rank))
        pull = kronecker.multiply([root.mT for root in self._roots], surrogate.shift - precision * field.loc)
        self._center = self._eigen.solve(self._eigen.rotate(pull))
        self._inner_log_det = -0.5 * sum_last(self._eigen.spectrum.log(), rank)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._eigen.unrotate(self._center + self._eigen.inverse_root(self._eigen.rotate(noise)))

    def whiten(self, residual: Tensor) -> Tensor:
        whitened = kronecker.multiply([torch.linalg.pinv(root) for root in self._roots], residual)
        return self._eigen.unrotate(
            (self._eigen.rotate(whitened) - self._center) * self._eigen.spectrum.sqrt()
        )


class KroneckerGP(_Separable, PooledField):
    """The field whose covariance is the Kronecker product of one-dimensional fields' covariances.

    The product is never formed: a density or a draw applies each factor along its axis.

    Args:
        factors: A field for each axis. Their scales multiply, and their means are not used.
        loc: The mean, a scalar or of shape (..., *event_shape).
    """

    def __init__(self, factors: Sequence[GaussianField], loc: ArrayLike = 0.0) -> None:
        self.factors = _check_lines(factors, "factors")
        self._factors = [(tuple(range(len(factors))), self.factors)]
        self._setup(self.factors, loc)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size(factor.noise_shape[0] for factor in self.factors)

    @property
    def _variance(self) -> Tensor:
        return kronecker.outer([factor._variance for factor in self.factors])

    @property
    def _has_transport(self) -> bool:  # type: ignore[override]
        return self.event_shape.numel() * max(self.event_shape) <= 2**25

    def _transport(self, surrogate: Surrogate) -> Transport:
        return _KroneckerTransport(self, surrogate)

    def _along_each(self, member: str, value: Tensor) -> Tensor:
        for axis, factor in enumerate(self.factors):
            value = kronecker.along(
                getattr(factor, member), value, axis, self.event_dim, len(factor.batch_shape)
            )
        return value

    def _color(self, noise: Tensor) -> Tensor:
        return self._along_each("_color", noise)

    def _whiten(self, residual: Tensor) -> Tensor:
        return self._along_each("_whiten", residual)

    @property
    def _log_jacobian(self) -> Tensor:
        count = self.event_shape.numel()
        return torch.as_tensor(sum(f._log_jacobian * (count // f.event_shape[0]) for f in self.factors))

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        return self._extend(self.factors, value, x_new, loc)


class KroneckerAdditive(_Separable):
    """A main effect along each axis, plus separable interactions.

    It has no density, so sample it under ``WhitenReparam``, or better, observe its :meth:`marginal`, which
    integrates out every component at once. That marginal's ``posterior(y).components`` gives each apart.

    Args:
        main: A one-dimensional field for each axis.
        interactions: Maps tuples of axes, such as ``(0, 1)``, to a :class:`KroneckerGP` over them.
        loc: The mean, a scalar or of shape (..., *event_shape). The components' own means add to it.

    Reference:
        Section 5 of Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary
        models".
    """

    def __init__(
        self,
        main: Sequence[GaussianField],
        interactions: Mapping[tuple[int, ...], KroneckerGP] | None = None,
        loc: ArrayLike = 0.0,
    ) -> None:
        self.main, self.interactions = _check_lines(main, "main"), dict(interactions or {})
        self._parts: list[tuple[tuple[int, ...], GaussianField]] = [
            ((k,), f) for k, f in enumerate(self.main)
        ]
        for axes, field in self.interactions.items():
            known = isinstance(axes, tuple) and all(
                isinstance(k, numbers.Integral) and 0 <= int(k) < len(main) for k in axes
            )
            if not known or len(axes) < 2 or list(axes) != sorted(set(axes)):
                raise ValueError(
                    f"interactions has the key {axes}; give two or more rising axes below {len(main)}."
                )
            shape = tuple(int(self.main[axis].event_shape[0]) for axis in axes)
            if not isinstance(field, KroneckerGP) or field.event_shape != shape:
                raise ValueError(f"interactions[{axes}] must be a KroneckerGP of shape {shape}, not {field}.")
            self._parts.append((axes, field))
        self._factors = [
            (axes, getattr(f, "factors", [f]) if len(axes) > 1 else [f]) for axes, f in self._parts
        ]
        self._setup(self.main, loc)
        self.loc = self.loc + self._sum([field.loc for _, field in self._parts])
        self._batch_shape = broadcast_shapes(self.batch_shape, self.loc.shape[: -self.event_dim])

    def _sum(self, values: Sequence[Tensor]) -> Tensor:
        """Add a value for each part, over the whole grid."""
        spread = [
            [slice(None) if k in axes else None for k in range(len(self.main))] for axes, _ in self._parts
        ]
        return torch.as_tensor(sum(value[(..., *index)] for value, index in zip(values, spread, strict=True)))

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(field.noise_shape.numel() for _, field in self._parts)])

    @property
    def _variance(self) -> Tensor:
        return self._sum([field._variance for _, field in self._parts])

    def _color(self, noise: Tensor) -> Tensor:
        fields = [field for _, field in self._parts]
        parts = noise.split([field.noise_shape.numel() for field in fields], -1)
        return self._sum(
            [f._color(part.unflatten(-1, f.noise_shape)) for f, part in zip(fields, parts, strict=True)]
        )

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """Interpolates, if the fields along each axis share a grid."""
        grids = [getattr(field, "grid", None) for field in self.main]
        shared = all(
            getattr(f, "grid", None) == grids[k]
            for axes, fs in self._factors
            for k, f in zip(axes, fs, strict=True)
        )
        if not shared or None in grids:
            raise NotImplementedError(
                "The sum does not determine its parts off the sites. Use marginal(...).posterior(y).predict."
            )
        return self._extend(self.main, value, x_new, None)
