"""Estimators that run another estimator many times."""
