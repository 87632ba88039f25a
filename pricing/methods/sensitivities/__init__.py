"""The runs that give sensitivities. What they work out on each path is in risk/."""
