"""Planar triangulations: building and checking one, finding points on it, and cutting it by polygons."""
