"""Estimators for nonlinear forward models, one method a file."""
