"""Levels against one grid, as the tolerance falls 30-fold."""

from benchmarks.report import figure, table
from tests.support.requests import PLAIN, option, request


def cost_by_tolerance(service):
    def row(tolerance):
        def notes(**method):
            return service.answer(
                request(option("european"), abs_tolerance=tolerance, max_seconds=600, **PLAIN, **method)
            )["diagnostics"]

        # The fewest steps that meet the tolerance, found at no charge.
        grids = (notes(scheme="euler", steps=2**doublings) for doublings in range(2, 12))
        single = next(found for found in grids if found["stopped_by"] == "tolerance")
        costs = [
            sum(level["paths"] * level["cost"] for level in notes(type="multilevel", scheme=s)["levels"])
            for s in ("euler", "milstein")
        ]
        return tolerance, *(figure(cost * tolerance**2) for cost in (single["paths"] * single["steps"], *costs))

    headings = ["half-width ε", "single-level Euler", "multilevel Euler", "multilevel Milstein"]
    table("Path-steps × ε², European call", headings, map(row, (0.15, 0.05, 0.015, 0.005)))
