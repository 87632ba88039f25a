"""Trades on one market that are priced on the same paths."""
