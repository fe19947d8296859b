"""The solver itself: its state, one iteration, and the loop."""
