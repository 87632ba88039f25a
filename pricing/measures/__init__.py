"""What is asked of a group besides its value, and the one `evaluate` that finds it all."""
