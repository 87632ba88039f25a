"""Runs, tallies, intervals, and the rule that grows, refines and stops. Nothing here knows a contract."""
