"""State files, and all that is needed to open what earlier releases stored."""
