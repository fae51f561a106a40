"""The nonlinear estimators, one a file, and their bases."""
