"""Random numbers addressed by position, and the arithmetic that keeps their loops vectorised."""
