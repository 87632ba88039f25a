"""Finding the value of a script's parameter at which it has a given price."""
