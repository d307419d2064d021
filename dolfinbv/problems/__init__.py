"""Turning a user's statement of a problem into a model for the optimiser."""
