"""The user's forward model: its signature, its parameters, and how it is called."""
