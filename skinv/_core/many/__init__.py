"""The protocol for fitting one estimator to many data sets."""
