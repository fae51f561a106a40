"""Searching for the starts that the user did not give."""
