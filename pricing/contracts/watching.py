"""A built-in contract with continuous monitoring, as a program that reads `low` and `high`.

That is how it shares a walk with other trades, under a model that needs time steps. Alone it keeps its own bridges,
which give the chance of a touch and so have less noise.
"""

from collections.abc import Collection

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import Contract
from pricing.paths import Needs, Paths


class Watching(Contract):
    """It comes first among the bases, and takes the place of all that the contract knows of its bridges."""

    def needs(self) -> Needs:
        statement = self.statement()
        assert statement is not None
        events = statement.dated_events()
        dates = {0.0}.union(*(event.times for event in events))
        directions = {direction for event in events for direction in event.watches}
        return Needs(tuple(sorted(dates)), continuous=True, watches=tuple(sorted(directions)))

    def payoff(self, paths: Paths) -> Vector:
        return Contract.payoff(self, paths)

    def on_shared_paths(self, assets: int) -> Contract | None:
        return self

    def has_payoff_adjoints(self, assets: int, drops: Collection[float], has_levels: bool) -> bool:
        return False

    def log_barriers(self, times: Vector) -> Matrix | None:
        return None

    def takes_midpoints(self, correlation: Matrix) -> bool:
        return False

    def bias_order(self, correlation: Matrix) -> float | None:
        return Contract.bias_order(self, correlation)
