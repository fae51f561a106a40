"""The user's callable: its signature, its parameters, and how it is called and batched."""
