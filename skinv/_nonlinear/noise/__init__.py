"""Fitting the noise with the model: hypotheses about it, weighed by their restricted likelihood."""
