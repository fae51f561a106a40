"""A linear problem: kernel, data and penalty in standardised units."""
