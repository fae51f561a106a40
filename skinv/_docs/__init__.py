"""Docstring sections that several estimators share."""
