"""The solver itself: its state, one iteration, the stopping rules and the loop."""
