"""What the predictors of all ready-made models share: the observed rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.models import data
from pyrogp.models.covariates import in_order
from pyrogp.results.predictor import Predictor


@dataclass(frozen=True, eq=False)
class ObservedRows(Predictor):
    """The fields of a ``data.Table``'s observed rows, sorted."""

    x: Tensor
    epoch: str | None = field(kw_only=True)
    names: list[str] | None = field(default=None, kw_only=True)

    def read_new(self, x_new: ArrayLike, covariates: Mapping[str, Any] | None = None) -> Tensor:
        """New inputs in the form of ``x``.

        Pass any ``covariates`` that a model does not take, to refuse them.
        """
        for name, value in (covariates or {}).items():
            if value is not None:
                raise ValueError(f"predict was given {name}, which a {self.name} does not take.")
        table = in_order(x_new, "x_new", self.names, optional=True)
        return data.read_inputs(table, "x_new", self.epoch, self.x[:1].numel()).to(self.x.device)
