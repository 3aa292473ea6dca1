"""Fits of the ready-made models in formats 1 and 2, also after format 3 has saved them again."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from pyrogp._defaults.basis import DEFAULT_RANK, SHARE_OF_EXTENT
from pyrogp._defaults.scales import extent
from pyrogp._legacy.defaults import recast
from pyrogp._legacy.inducing import plain_spread
from pyrogp._tables import Schema, Table
from pyrogp._tables.coordinates import Coordinates
from pyrogp._tables.covariates import Coding
from pyrogp.geometry import NeighborGraph
from pyrogp.likelihoods import GaussianLikelihood
from pyrogp.models import Priors
from pyrogp.models.spatial.program import SpatialProgram
from pyrogp.results import Fit, Prediction
from pyrogp.results.draws import Draws

_NO_NOISE = 1e-100


def restore(restore_current: Callable[[dict], Fit | Prediction], content: dict) -> Fit | Prediction:
    """Bring the saved fields of a fit's program up to date, and then restore it as any other."""
    model = content["model"]
    if model is None or model["name"] not in _OWN_FIELDS:
        return restore_current(content)
    fields = model["fields"]
    if "table" not in fields:
        _gather_table(fields)
        _OWN_FIELDS[model["name"]](fields, content["samples"])
    _fill_gaps(model["name"], fields)
    fit = restore_current(content)
    if isinstance(fit, Fit) and isinstance(fit.program, SpatialProgram) and "pseudo_y" in fit.samples:
        fit.program = recast(fit.program, _PseudoObserved)
    return fit


def _gather_table(fields: dict) -> None:
    """These formats held covariates by their role, and of a schema only column names and an epoch."""

    def argument(role: str) -> str:
        return {"mean": "covariates", "offset": "offset"}.get(role, f"{role}_covariates")

    headers = fields.pop("columns", {})
    names = headers.pop("x", fields.pop("names", None))
    columns = {argument(role): values for role, values in fields.pop("covariates", {}).items()}
    if "offset" in columns:
        columns["offset"] = columns["offset"][:, 0]
    x = fields.pop("x")
    fields["table"] = vars(Table(x.reshape(len(x), -1), fields.pop("y"), fields.pop("rows", None), columns))
    epoch = fields.pop("epoch")
    coordinates = Coordinates("numbers" if epoch is None else "datetimes", epoch, knows_zone=False)
    codings = {
        argument(role): Coding(list(header), [None] * len(header))
        for role, header in headers.items()
        if header is not None and role != "offset"
    }
    fields["schema"] = Schema(names, coordinates=coordinates, codings=codings, released=True).state()
    fields.setdefault("likelihood", "gaussian")


def _fill_gaps(name: str, fields: dict) -> None:
    """Supply what format 3 still left out when it saved such a fit again."""
    table = fields["table"]
    if table["rows"] is None:
        table["rows"] = torch.arange(len(table["x"]), device="cpu")
    for argument, values in table["columns"].items():
        if values.dim() == 2:
            fields["schema"]["codings"].setdefault(argument, vars(Coding(None, [None] * values.shape[1])))
    if name == "SparseGP" and fields.get("spread") is None:
        fields["spread"] = plain_spread(table["x"])


def _find_hyperprior(fields: dict, samples: Mapping[str, Tensor], prefix: str) -> None:
    """It was not recorded, but shows in the draws."""
    if f"{prefix}hyper_length_scale" not in samples:
        fields.update(hyperprior=None, vary=[])
        return
    values = samples[f"{prefix}log_length_scale"]
    is_on_a_ring = samples.get(f"{prefix}log_length_scale_whitened", values).shape != values.shape
    fields.update(hyperprior="se" if is_on_a_ring else "ar1", vary=["range"])


def _two_level(fields: dict, samples: Mapping[str, Tensor]) -> None:
    fields["axis"] = [fields.pop(name) for name in ("size", "spacing", "origin")]
    _find_hyperprior(fields, samples, "")


def _additive(fields: dict, samples: Mapping[str, Tensor]) -> None:
    del fields["impute"]
    fields["axes"] = fields.pop("layout")
    _find_hyperprior(fields, samples, f"{fields['schema']['names'][0]}.")


def _latent(fields: dict, samples: Mapping[str, Tensor]) -> None:
    fields["vary"] = []


def _sparse(fields: dict, samples: Mapping[str, Tensor]) -> None:
    fields["vary"] = ["range"] if fields.pop("nonstationary") else []


def _spatial(fields: dict, samples: Mapping[str, Tensor]) -> None:
    fields["vary"] = [name for name in fields.pop("varying") if name != "anisotropy"]
    basis = fields.pop("basis_state")
    fields["is_full_rank"] = bool(fields["vary"]) and not basis
    if fields["vary"] and fields["field_length_scale"] is None:
        graph = NeighborGraph(fields["table"]["x"], 1, "coordinate", sphere=fields["sphere"])
        fields["field_length_scale"] = SHARE_OF_EXTENT * extent(graph.structure.coordinates)
    if basis:
        fields["saved_bases"] = {"sites": basis | {"length_scale": fields["field_length_scale"]}}
    fields["num_basis"] = basis["projection"].shape[1] if basis else DEFAULT_RANK


_OWN_FIELDS = {
    "TwoLevelGP": _two_level,
    "AdditiveGP": _additive,
    "LatentGP": _latent,
    "SparseGP": _sparse,
    "SpatialGP": _spatial,
}


class _PseudoObserved(SpatialProgram):
    """The program of a mode of counts or labels, which held Gaussian pseudo-observations of them."""

    def _bind(self, table: Table, draws: Draws) -> functools.partial:
        graph, rows, _, priors, *rest = super()._bind(table, draws).args
        if table is self.table:
            errors = draws.values["pseudo_noise_scale"][0]
            rows = dataclasses.replace(rows, y=draws.values["pseudo_y"][0], errors=errors)
        priors = Priors({**priors, "noise_scale": _NO_NOISE}, self._vector_shapes)
        return functools.partial(self.model, graph, rows, GaussianLikelihood(), priors, *rest)
