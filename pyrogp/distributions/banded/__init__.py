"""Markov fields on a line, whose square-root precision is tridiagonal."""
