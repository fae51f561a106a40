"""The user's model as a graph of operations: its derivatives, and ways to run them."""
