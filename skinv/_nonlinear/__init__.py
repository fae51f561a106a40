"""Nonlinear problems: data = forward(X, parameters)."""
