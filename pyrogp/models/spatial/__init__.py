"""A spatial field whose range, scale and noise may vary."""
