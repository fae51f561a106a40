"""The model recorded as a graph, for exact derivatives and a compiled loop."""
