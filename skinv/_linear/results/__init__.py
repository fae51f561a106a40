"""What a linear fit says: errors, resolution and diagnostics."""
