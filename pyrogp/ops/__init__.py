"""Linear algebra and special functions as differentiable PyTorch operators. Internal."""
