"""The HTTP routes. None of them computes: they hand work to the pool and wait."""
