"""A built-in contract with continuous monitoring, as a program that reads `low` and `high`.

In this form the contract shares a walk with other trades, under a model that needs time steps. Priced alone, the
contract keeps its bridges, which give the chance of a touch and so have less noise.
"""

from collections.abc import Collection

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import Contract
from pricing.paths import Needs, Paths


class Watching(Contract):
    """A mixin that comes first among a contract's bases, and overrides every method that relies on its bridges."""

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
