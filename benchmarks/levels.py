"""Levels against one grid, as the tolerance falls 30-fold."""

import math

from benchmarks.report import figure, table
from pricing.estimation.rule import BIAS_SHARE
from tests.support.requests import PLAIN, option, request

PROBE_STEPS = 16


def cost_by_tolerance(service):
    # One grid is told its bias at no charge, and gets the share of the tolerance for it that levels do.
    probe = request(option("european"), scheme="euler", steps=PROBE_STEPS, paths=1 << 22)
    one_step_bias = PROBE_STEPS * abs(service.answer(probe)["diagnostics"]["bias_estimate"])

    def row(tolerance):
        def notes(**method):
            return service.answer(
                request(option("european"), abs_tolerance=tolerance, max_seconds=600, **PLAIN, **method)
            )["diagnostics"]

        steps = 2 ** math.ceil(math.log2(one_step_bias / (BIAS_SHARE * tolerance)))
        single = notes(scheme="euler", steps=steps)
        costs = [
            sum(level["paths"] * level["cost"] for level in notes(type="multilevel", scheme=s)["levels"])
            for s in ("euler", "milstein")
        ]
        return tolerance, *(figure(cost * tolerance**2) for cost in (single["paths"] * single["steps"], *costs))

    headings = ["half-width ε", "single-level Euler", "multilevel Euler", "multilevel Milstein"]
    table("Path-steps × ε², European call", headings, map(row, (0.15, 0.05, 0.015, 0.005)))
