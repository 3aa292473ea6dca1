"""Benchmarks, each run as ``python -m benchmarks.<name> [part ...]`` or through ``make bench``."""
