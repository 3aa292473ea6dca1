"""The exact Gaussian process, by Cholesky factorisation."""
