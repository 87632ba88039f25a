"""Measurements. Each prints the Markdown table that docs/benchmarks.md holds."""
