"""The nearest-neighbour Gaussian process, with its marginal, kriging and surrogate."""
