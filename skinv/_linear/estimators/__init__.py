"""The linear estimators, one a file, and their bases."""
