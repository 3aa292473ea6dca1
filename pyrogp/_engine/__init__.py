"""A model as a traced function of one flat vector, and the samplers and optimisers that work on it."""
