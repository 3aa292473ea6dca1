"""The former names of modules, by which a pickled guide, model or fit asks for its classes."""

import importlib
import sys
import types

#: Where the contents of each module are now.
_MOVED = {
    "_engine.density": "_program.layout",
    "_engine.observations": "_program.observations",
    "_engine.start": "_program.start",
    "_engine.supports": "_program.supports",
    "infer.auto_field": "infer.svi.auto_field",
    "infer.field_noise": "infer.svi.field_noise",
    "infer.minibatches": "infer.svi.minibatches",
    "infer.pseudo_data": "infer.svi.pseudo_data",
    "models.shared.basis": "_defaults.basis",
    "models.shared.defaults": "_defaults.priors",
    "models.shared.patches": "_defaults.patches",
    "models.shared.priors": "models.base.priors",
    "models.shared.rows": "models.base.rows",
    "models.shared.scales": "_defaults.scales",
    "models.shared.starts": "_defaults.starts",
    "models.shared.variation": "models.base.variation",
    "models.tables.coordinates": "_tables.coordinates",
    "models.tables.covariates": "_tables.covariates",
    "models.tables.schema": "_tables.schema",
    "models.tables.table": "_tables.table",
    "reparam.sites": "_program.sites",
}
#: The former names of classes.
_RENAMED = {"Variography": "Survey"}


def add_old_names() -> None:
    """Let each former name be imported."""
    for old, new in _MOVED.items():
        contents = vars(importlib.import_module(f"pyrogp.{new}"))
        module = types.ModuleType(f"pyrogp.{old}")
        for name, value in contents.items():
            if not name.startswith("__"):
                setattr(module, _RENAMED.get(name, name), value)
        sys.modules[module.__name__] = module
