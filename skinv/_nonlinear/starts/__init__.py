"""The search for starts that the user did not give."""
