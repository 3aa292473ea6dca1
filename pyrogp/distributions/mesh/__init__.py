"""The Matérn field on a triangulation, by finite elements."""
