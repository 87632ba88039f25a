"""Fitting a model to quotes, as a request of its own."""
