"""What a nonlinear fit says: errors, verdict, intervals, bands and the report."""
