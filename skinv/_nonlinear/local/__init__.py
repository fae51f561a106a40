"""Local minimisation: the Newton engine and its relatives."""
