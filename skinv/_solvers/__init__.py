"""Numerical methods on arrays. Nothing here knows about scikit-learn."""
