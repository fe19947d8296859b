"""The front end for optax."""
