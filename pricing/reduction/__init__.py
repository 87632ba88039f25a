"""Variance reduction, and the pilot that picks it."""
