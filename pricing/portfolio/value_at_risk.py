"""The value at risk and the expected shortfall of a book's scenarios."""

from collections.abc import Callable, Sequence

import numpy as np

from pricing.arrays import Vector
from pricing.portfolio.schema import PortfolioRequest, ScenarioResult, ValueAtRisk
from pricing.result import Estimate


def _figure(statistic: Callable[[Vector], float], losses: Vector, errors: Vector) -> Estimate:
    """Return a statistic of the losses, with the most that it moves when all move one way by their standard errors.

    The statistic rises with every loss, so no other signs could move it further. That error also covers noise which
    puts the scenarios in the wrong order, and a bias that they have in common.
    """
    middle, *ends = (statistic(-np.sort(-losses - sign * errors)) for sign in (0, -1, 1))
    return Estimate(estimate=middle + 0.0, standard_error=max(abs(end - middle) for end in ends))


def values_at_risk(portfolio: PortfolioRequest, scenarios: Sequence[ScenarioResult]) -> list[ValueAtRisk]:
    losses, errors = np.array([(-scenario.pnl.estimate, scenario.pnl.standard_error) for scenario in scenarios]).T

    def at(level: float) -> ValueAtRisk:
        rank = portfolio.rank_of(level)
        loss = _figure(lambda worst_first: float(worst_first[rank - 1]), losses, errors)
        shortfall = _figure(lambda worst_first: float(worst_first[:rank].mean()), losses, errors)
        name = scenarios[np.argsort(-losses, kind="stable")[rank - 1]].id
        return ValueAtRisk(**dict(loss), level=level, scenario=name, expected_shortfall=shortfall)

    return list(map(at, portfolio.value_at_risk))
