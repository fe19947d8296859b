"""The front end for SciPy's `minimize`."""
