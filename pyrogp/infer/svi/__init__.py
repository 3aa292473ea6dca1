"""The guide ``AutoField``, and its training."""
