"""A linear problem: its kernel, data, penalty and bounds."""
