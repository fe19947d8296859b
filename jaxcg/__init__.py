"""Nonlinear conjugate-gradient minimisation in JAX."""

__version__ = "1.0.0"
