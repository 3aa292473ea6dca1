"""All that exists only to open older files. Importing this puts each migration at its door."""

import functools

from pyrogp._legacy import checkpoints, defaults, fits, geometry, modules
from pyrogp.fitting import checkpoint
from pyrogp.models.base import ready_made
from pyrogp.results import loading

modules.add_old_names()
checkpoint.MIGRATIONS.append(checkpoints.migrate)
checkpoint.MIGRATIONS.append(geometry.migrate)
ready_made.EARLIER_DEFAULTS.append(defaults.untrimmed)
loading.RESTORERS["fit"] = functools.partial(fits.restore, loading.RESTORERS["fit"])
