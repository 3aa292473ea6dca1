"""Intrinsic random walks on one input."""
