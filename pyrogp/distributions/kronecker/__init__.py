"""Separable fields on grids, and sums of them."""
