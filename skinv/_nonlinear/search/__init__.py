"""Global searches within a box."""
