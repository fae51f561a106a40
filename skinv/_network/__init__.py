"""Inversion by a trained network."""
