"""Nonlinear problems with many unknowns: sparse and operator Jacobians, and choosing alpha."""
