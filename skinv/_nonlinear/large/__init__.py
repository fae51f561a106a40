"""Gauss-Newton steps with sparse Jacobians, or with a rule for alpha."""
