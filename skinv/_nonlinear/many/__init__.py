"""How the nonlinear estimators fit many data sets at once."""
