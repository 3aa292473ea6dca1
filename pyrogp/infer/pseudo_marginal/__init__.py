"""The signed pseudo-marginal sampler for inducing points, and its likelihood estimator."""
