"""Sums of logarithms by running products, which need far fewer calls of ``log``."""

import numpy as np

from pyrogp.ops.loops import Array, compiled

# A factor within the first range cannot overflow a running product within the second.
LEAST_FACTOR = 1e-100
MOST_FACTOR = 1e100
LEAST_PRODUCT = 1e-200
MOST_PRODUCT = 1e200


@compiled
def sum_of_logs(values: Array) -> float:
    """The sum of logarithms, taking one only when the running product nears the end of its range."""
    total = 0.0
    product = 1.0
    for value in values:
        if LEAST_FACTOR < value < MOST_FACTOR and LEAST_PRODUCT < product < MOST_PRODUCT:
            product *= value
        else:
            total += np.log(product) + np.log(value)
            product = 1.0
    return total + np.log(product)
