"""The recursions of ``ops.loops`` as parallel scans, for devices: O(n) work in O(log n) tensor operations."""
