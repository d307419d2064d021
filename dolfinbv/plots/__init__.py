"""Figures. Matplotlib is imported only with these modules."""
