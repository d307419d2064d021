"""Fitting measured profiles."""
