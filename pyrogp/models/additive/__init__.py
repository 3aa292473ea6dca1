"""A sum of two-level effects, one for each input and for each chosen interaction."""
