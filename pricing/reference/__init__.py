"""Prices without simulation: closed forms, finite differences and a binomial tree."""
