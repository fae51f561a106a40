"""`GroupedInverter`: a fit for each group of a long table."""
