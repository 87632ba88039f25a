"""Ways to estimate a price. Each turns a request into rounds of blocks, and their merged moments into an Outcome."""
