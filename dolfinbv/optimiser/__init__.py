"""The optimiser. It knows NumPy and SciPy, and sees the PDE only through `model.Model`."""
