"""The loops of a Gaussian process in state-space form, behind ``ops.series``.

``system`` turns a kernel's parameters into transitions, ``kalman`` and ``smoother`` run over them, and
``operators`` puts those together. ``matern`` has what is particular to the Matérn kernels.
"""
