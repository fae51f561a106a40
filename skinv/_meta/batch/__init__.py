"""`BatchInverter`: many data sets at the same x."""
