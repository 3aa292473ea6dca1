"""A signal on a line whose length scale is itself a Gaussian process."""
