"""The model recorded as a graph, for exact derivatives and a compiled loop.

`recording` calls the model once with `symbols` in place of its parameters. Their arithmetic builds
`terms`, which are made of the nodes of a `graph` and can be differentiated. A `program` runs terms
with NumPy, and a `compiled_loop` runs their sums of products with numba.
"""
