"""Estimators for linear forward models, one method a file."""
