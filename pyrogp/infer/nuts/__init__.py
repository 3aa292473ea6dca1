"""The NUTS kernel, and the coordinates in which it samples a model with latent Gaussians."""
