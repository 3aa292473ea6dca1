"""A Gaussian process through inducing points, for many rows or many inputs."""
