"""What a fit says: errors, intervals, bands, its verdict and its report."""
