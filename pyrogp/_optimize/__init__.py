"""The search for a mode, with its starts and its Hessian."""
