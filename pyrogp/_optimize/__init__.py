"""The search for a mode. ``search.find_mode`` is the whole of it, on any ``objective``:

1. ``climb`` from the priors' medians, and again from any ``leads`` that a ``scan`` around that mode gives,
   until none ends higher (``peaks``);
2. a joint mode of Gaussian noise and its parameters is degenerate, so find such noise (``noise``) and
   integrate it out: a few weights through their ``hessian`` (``shrinkage``), and a field by EM
   (``variational``);
3. say if another mode has a comparable mass (``rivals``), or the mode lies against a bound (``boundaries``).

No step reads a site's name.
"""
