"""What simulated prices share: Greeks, a trace, progress, and a run to a tolerance or to given sizes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.rule import StoppedBy, Target, converge, fill
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, start
from pricing.request import Method
from pricing.result import ConvergencePoint
from pricing.risk.accuracy import GreekGroup, Measured, SimulatedGreeks
from pricing.risk.stencils import Stencils
from pricing.valuation.problem import Problem

# Of the spot. The Greeks of a cheaper contract matter no more than those of one that is worth this.
_BASIS_POINT = 1e-4
_GROUPS = (("delta", "gamma"), ("vega",), ("rho",), ("theta",))


class SimulatedPrice(ABC):
    def __init__(self, problem: Problem, method: Method, run: Run) -> None:
        self.problem, self.method, self.run = problem, method, run
        self.greeks: list[GreekGroup] = []
        self.trace: list[ConvergencePoint] = []

    @abstractmethod
    def price(self) -> SampleMean: ...

    @abstractmethod
    def target(self) -> Target: ...

    def refinable_target(self) -> Target:
        """With its refinement, where finding that costs too much to do at every look."""
        return self.target()

    @property
    @abstractmethod
    def paths(self) -> int: ...

    def tolerance(self, price: SampleMean) -> float:
        return self.method.tolerance(price.mean, self.problem.scale)

    def size(self, price: SampleMean) -> float:
        return max(abs(price.mean), _BASIS_POINT * self.problem.scale)

    def start_greeks(
        self, stencils: Stencils | None, levels: Callable[[Stencils], Levels], paths_are_dear: bool
    ) -> None:
        """Before the price, which uses their paths too. Those that share no revaluation each take what they need."""
        groups = [stencils] if stencils else []
        if stencils and paths_are_dear and not self.method.paths and not self.problem.is_certain:
            chosen = ({name: how for name, how in stencils.methods.items() if name in group} for group in _GROUPS)
            groups = [replace(stencils, methods=methods) for methods in chosen if methods]
        self.greeks = [SimulatedGreeks(self.problem, group, levels, self.method, self.run) for group in groups]
        start([simulation for group in self.greeks for simulation in group.simulations], self.run)

    def measured(self) -> list[Measured]:
        price = self.price()
        return [found for group in self.greeks for found in group.measured(price, self.size(price))]

    def greeks_notices(self) -> list[Notice]:
        price = self.price()
        shortfall = max((group.shortfall(price, self.size(price)) for group in self.greeks), default=0.0)
        message = f"The noise of a Greek is {shortfall:.2g} times what `greeks_tolerance` allows."
        return [Notice("greeks_tolerance", message)] if shortfall > 1 and not self.method.paths else []

    def record(self) -> SampleMean:
        price = self.price()
        if not self.trace or self.paths > self.trace[-1].paths:
            self.trace.append(
                ConvergencePoint(paths=self.paths, estimate=price.mean, standard_error=price.standard_error)
            )
        return price

    def _report(self, done: float) -> None:
        price = self.price()
        self.run.report(max(done, self.run.seconds / self.method.max_seconds), price.mean, price.standard_error)

    def to_tolerance(self) -> StoppedBy:
        def targets() -> list[Target]:
            price = self.record()
            by_group = [group.targets(price, self.size(price)) for group in self.greeks]
            # If time is short, the price has as much of it as all its Greeks.
            priority = sum(max(target.priority for target in of_group) for of_group in by_group)
            return [replace(self.refinable_target(), priority=max(priority, 1)), *chain(*by_group)]

        return converge(targets, self.run, lambda: self._report(max(self.target().shortfall, 1.0) ** -2))

    def _settle_bumps(self) -> None:
        """Before a run to given sizes, on its first paths."""

        def targets() -> list[Target]:
            price = self.price()
            return [t for group in self.greeks for t in group.bump_targets(group.measured(price, self.size(price)))]

        converge(targets, self.run)

    def sizes_for(self, paths: int, price_levels: Levels) -> list[dict[Simulation, int]]:
        """Of the corrections, and then of the base. With Greeks theirs are run, and the price shares their samples."""
        self._settle_bumps()
        # A group that does not share its samples leaves the price to grow by itself.
        shares = any(simulation.shares_with for group in self.greeks for simulation in group.simulations)
        each = [group.sizes_for(paths) for group in self.greeks] + [price_levels.sizes_for(paths)] * (not shares)
        return [{s: size for sizes in stage for s, size in sizes.items()} for stage in zip(*each, strict=True)]

    def to_sizes(self, stages: Sequence[Mapping[Simulation, int]]) -> StoppedBy:
        """Each mapping in turn. The last holds the bulk of the work."""

        def report() -> None:
            self._report(min(simulation.samples / size for simulation, size in stages[-1].items()))

        return [fill(quotas, self.run, self.record, report) for quotas in stages][-1]
