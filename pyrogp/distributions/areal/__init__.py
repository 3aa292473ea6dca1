"""Fields on the nodes of a graph, which have sparse precisions."""
