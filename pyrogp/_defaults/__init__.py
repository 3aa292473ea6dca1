"""Default priors, bases and starting values from a table's data, and checks of a fit against them."""
