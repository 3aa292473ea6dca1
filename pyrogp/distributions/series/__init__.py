"""Gaussian processes on one input, through their state-space form."""
