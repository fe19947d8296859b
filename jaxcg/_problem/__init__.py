"""From what the user gave to a traced problem that the core can solve."""
