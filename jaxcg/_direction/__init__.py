"""From gradients to search directions."""
