"""Inversion by a neural network."""
