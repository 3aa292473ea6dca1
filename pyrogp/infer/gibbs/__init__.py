"""A Gibbs sampler, and the steps and strategies that compose into the papers' schemes."""
