"""A sum of two-level effects, one for each input and for each chosen interaction."""

import functools
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from pyrogp._util.inputs import ArrayLike, as_count, check_choice
from pyrogp.models import data, length_scale, schemes
from pyrogp.models.additive_predictor import AdditivePredictor
from pyrogp.models.methods import gibbs_method, run_method
from pyrogp.models.priors import draw, log_normal, on_device
from pyrogp.results import Fit

_MOST_GAPS, _MOST_ROWS = 500, 1200  # Beyond both, neither exact route is quick enough for NUTS.


def additive_model(additive: AdditivePredictor, hyperprior: str | None, priors: Mapping[str, Any]) -> None:
    """Equation 5.1 of the paper, with every effect integrated out."""
    values = {name: draw(name, priors) for name in ("loc", "noise_scale")}
    for term, lines in additive.terms.items():
        values[f"{term}.scale"] = draw(f"{term}.scale", priors)
        for prefix, axis in lines.items():
            field = length_scale.sample_log_length_scale(additive.grids[axis], hyperprior, priors, prefix)
            values[f"{prefix}log_length_scale"] = field
    if additive.impute:  # The marginal gives the missing cells their density, so they need no prior.
        flat = dist.Normal(additive.y.new_zeros(len(additive.gaps)), 1.0).mask(False)
        standard = pyro.sample("imputed_whitened", flat.to_event(1))
        values["imputed"] = pyro.deterministic("imputed", additive.y.mean() + additive.y.std() * standard)
    marginal, y = additive.marginal(values)
    pyro.sample("y", marginal, obs=y)


class AdditiveGP:
    """Regression on several inputs, as a sum of effects that are each smooth in places and sharp in others.

    Rows may fill a grid, fill part of an uneven grid, or be scattered. Grids are by far the quickest.

    Args:
        interactions: Tuples of inputs, by position or column name, such as ``[(0, 1)]``.
        hyperprior: "ar1" lets a length scale change abruptly; "se" makes it change smoothly.
        stationary: Use one length scale for each effect and input, for comparison.
        grid_size: The number of grid points on each axis, margins included.
        pad: The margin beyond each end of each input, as a share of its range. Predictions must lie within
            it.
        impute: Whether NUTS samples a grid's missing cells; by default, only if there are too many to
            integrate out.
        priors: Replacements, each a Pyro distribution or a fixed number in the data's units. The sites are
            ``loc``, ``noise_scale``, and those of :class:`TwoLevelGP` behind a prefix, such as
            ``"x0.hyper_scale"``. A name without the prefix stands for all.
        device: Where to compute; by default, where the data are.

    Reference:
        Section 5 of Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary
        models".
    """

    def __init__(
        self,
        interactions: Sequence[Sequence[int | str]] = (),
        *,
        hyperprior: str = "ar1",
        stationary: bool = False,
        grid_size: int | None = None,
        pad: float = 0.1,
        impute: bool | None = None,
        priors: Mapping[str, Any] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_choice(hyperprior, "hyperprior", length_scale.HYPERPRIORS)
        interactions = tuple(interactions)
        if not all(
            isinstance(term, tuple | list) and len(set(term)) == len(term) > 1 for term in interactions
        ):
            raise ValueError(
                f"interactions must list tuples of distinct inputs, as [(0, 1)], not {interactions}."
            )
        if not 0 <= pad < math.inf:
            raise ValueError(f"pad must be zero or positive, but is {pad}.")
        self._interactions, self._pad, self._impute = interactions, pad, impute
        self._hyperprior = None if stationary else hyperprior
        self._grid_size = None if grid_size is None else as_count(grid_size, "grid_size", 4)
        self._priors, self._device = dict(priors or {}), data.as_device(device)

    def fit(
        self, x: ArrayLike, y: ArrayLike, method: str = "nuts", seed: int | None = None, **options: Any
    ) -> Fit:
        """Fit the model.

        Args:
            x: A table of shape (n, D), in any order and with repeats.
            y: The observations; NaN is missing.
            method: "nuts" for the posterior, "svi" to approximate it, or "map" for the mode; or the
                paper's sampler "block-slice", which imputes missing cells.
            seed: The same seed gives the same fit.
            **options: For "nuts", those of :func:`pyrogp.sample`. For the others, ``max_steps``;
                for "svi" also ``num_samples`` and ``learning_rate``.
        """
        additive, priors = self._prepare(x, y, method)
        if method == "nuts":
            options = {"full_mass": True, "reparam": "whiten"} | options
        model = functools.partial(additive_model, additive, self._hyperprior, priors)
        own = {"block-slice": gibbs_method("block-slice", functools.partial(schemes.block_slice, additive))}
        return run_method(model, additive, method, seed, options, own)

    def _axes(self, names: list[str]) -> list[list[int]]:
        found = set()
        for term in self._interactions:
            axes = [names.index(k) if k in names else k for k in term]
            if len(set(axes)) < len(axes) or not all(
                isinstance(axis, numbers.Integral) and 0 <= int(axis) < len(names) for axis in axes
            ):
                raise ValueError(
                    f"interactions has {tuple(term)}, but the inputs are {dict(enumerate(names))}."
                )
            found.add(tuple(sorted(map(int, axes))))
        return [list(axes) for axes in sorted(found)]

    def _prepare(self, x: ArrayLike, y: ArrayLike, method: str = "nuts") -> tuple[AdditivePredictor, Any]:
        observed = data.Table.read(x, y, self._device).observed()
        inputs, (loc, scale) = observed["x"], data.location_and_scale(observed["y"])
        names = observed["names"] = observed["names"] or [f"x{axis}" for axis in range(inputs.shape[1])]
        interactions, sizes = self._axes(names), [len(column.unique()) for column in inputs.T]
        if 1 in sizes:
            raise ValueError(
                f"The input {names[sizes.index(1)]} is constant, so it has no effect to fit. Drop it."
            )

        gaps, distinct = math.prod(sizes) - len(inputs), len(inputs.unique(dim=0)) == len(inputs)
        on_lattice = gaps <= 3 * len(inputs) and distinct
        separable = on_lattice and gaps > 0 and list(range(len(sizes))) in interactions
        if self._impute and not separable:
            raise ValueError(
                "impute=True needs an interaction of all inputs, on a grid with some cells missing."
            )
        crowded = gaps > _MOST_GAPS and len(inputs) > _MOST_ROWS
        impute = (
            method != "map"
            and separable
            and (crowded or method == "block-slice" if self._impute is None else self._impute)
        )
        # Off a complete lattice, the cost is cubic in the number of grid points.
        coarse = (
            interactions
            and len(inputs) > _MOST_ROWS
            and not (on_lattice and len(interactions[-1]) == len(sizes))
        )
        size = self._grid_size or (24 if coarse else None if on_lattice or max(sizes) <= 100 else 100)
        grids = [length_scale.padded_grid(c, size, self._pad * (c.max() - c.min()).item()) for c in inputs.T]
        layout = [[grid.shape[0], grid.spacing[0], grid.origin[0]] for grid in grids]
        additive = AdditivePredictor(
            **observed, interactions=interactions, layout=layout, impute=bool(impute)
        )

        priors: dict[str, Any] = {"loc": loc, "noise_scale": log_normal(math.log(0.2 * scale), 1.5)}
        for term, lines in additive.terms.items():
            priors[f"{term}.scale"] = log_normal(math.log(scale / len(additive.terms) ** 0.5), 1.0)
            for prefix, axis in lines.items():
                defaults = length_scale.default_priors(inputs[:, axis], grids[axis], self._hyperprior)
                priors |= {prefix + name: prior for name, prior in defaults.items()}
        given = data.check_priors(self._priors, (*priors, "scale", *length_scale.PRIOR_NAMES))
        for name, short in itertools.product(priors, given):
            priors[name] = given[short] if name.endswith(f".{short}") and "." not in short else priors[name]
        priors |= {name: prior for name, prior in given.items() if name in priors}
        return additive, on_device(priors, inputs.device)
