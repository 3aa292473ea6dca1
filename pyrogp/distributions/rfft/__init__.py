"""Stationary fields on a periodic grid, by the fast Fourier transform."""
