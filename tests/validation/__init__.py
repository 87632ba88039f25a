"""A seeded sweep over contracts, models and their parameters, judged by references that share no code with ours."""
