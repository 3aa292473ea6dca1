"""Reading arguments, telling batch axes from site axes, and immutability."""
