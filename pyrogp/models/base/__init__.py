"""What the ready-made models share: their priors, methods, predictions and saved form."""
