"""All that exists only to open older files. Importing this puts each migration at its door."""

from pyrogp._legacy import checkpoints, modules
from pyrogp.fitting import checkpoint

modules.add_old_names()
checkpoint.MIGRATIONS.append(checkpoints.migrate)
