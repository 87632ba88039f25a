"""Early exercise: a lower bound from following a policy, and an upper bound from the martingale dual."""
