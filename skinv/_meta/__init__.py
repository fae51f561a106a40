"""Estimators that fit another estimator many times."""
