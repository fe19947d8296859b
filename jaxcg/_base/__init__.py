"""What every other part stands on: results, vector arithmetic, and dealings with JAX and XLA."""
