"""All that exists only to open older files. Importing this puts each migration at its door."""

from pyrogp._legacy import modules

modules.add_old_names()
