"""Local nonlinear numerics."""
