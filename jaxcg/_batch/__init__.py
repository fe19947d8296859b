"""The front end for many problems at once."""
