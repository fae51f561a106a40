"""Estimators that fit another estimator to many data sets."""
