"""A group of one trade, whose Greeks run beside its price to a tolerance or to given sizes."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.rule import StoppedBy, Target, converge, fill
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation
from pricing.measures.cash_flows import CashFlows
from pricing.measures.greeks import Greeks
from pricing.measures.group import Group, evaluate
from pricing.measures.outcome import Outcome
from pricing.measures.sensitivities import Sensitivities
from pricing.models.inputs import Input
from pricing.request import GreekName, Method
from pricing.result import ConvergencePoint
from pricing.risk.stencils import Stencils
from pricing.valuation.problem import Problem

# The Greeks of a contract that is worth less than this share of the spot matter no more than if it were worth that.
_BASIS_POINT = 1e-4
# A reverse pass takes about three times as long as its price.
_PROGRESS_BEFORE_SENSITIVITIES = 0.25


def size_of(price: SampleMean, problem: Problem) -> float:
    return max(abs(price.mean), _BASIS_POINT * problem.scale)


class Trade(Group):
    has_dear_paths: bool
    valued: Outcome
    """The outcome of the price and its Greeks, once the trade has its value."""

    def __init__(self, problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run) -> None:
        self.problem, self.method, self.run, self.greeks = problem, method, run, Greeks(greeks)
        self.trace: list[ConvergencePoint] = []
        self._progress_of_price = 1.0

    @abstractmethod
    def target(self) -> Target: ...

    def refinable_target(self) -> Target:
        """The price's target with its refinement, for a trade where finding that costs too much to do at every look."""
        return self.target()

    def refinements_for_greeks(self) -> list[Target]:
        """The new starts that the Greeks need, though the price does not."""
        return []

    @property
    @abstractmethod
    def paths(self) -> int: ...

    @abstractmethod
    def stencils(self, names: Sequence[GreekName]) -> Stencils: ...

    @abstractmethod
    def corrections_for_greeks(self) -> range: ...

    def shared_levels_for(self, stencils: Stencils) -> Levels:
        """Levels for these stencils, whose samples the price takes too."""
        return self.levels_for(stencils).shared_with(self.levels)

    def tolerance(self, price: SampleMean) -> float:
        return self.method.tolerance(price.mean, self.problem.scale)

    def size(self) -> float:
        return size_of(self.price(), self.problem)

    def outcome_with(self, inputs: Sequence[Input], flows_seconds: float, slopes_seconds: float) -> Outcome:
        """The outcome with all its measures.

        The seconds are the least that the cash flows and the sensitivities take.
        """
        flows, slopes = CashFlows(flows_seconds), Sensitivities(inputs, slopes_seconds)
        self._progress_of_price = _PROGRESS_BEFORE_SENSITIVITIES if inputs else 1.0
        evaluate(self, [self.greeks, *[flows] * self.problem.lists_cash_flows, slopes])
        outcome = replace(self.valued, listing=flows.listings[0]) if flows.listings else self.valued
        return outcome.with_sensitivities(slopes.figures, slopes.notices) if inputs else outcome

    def record(self) -> None:
        if not self.trace or self.paths > self.trace[-1].paths:
            price = self.price()
            self.trace.append(
                ConvergencePoint(paths=self.paths, estimate=price.mean, standard_error=price.standard_error)
            )

    def _report(self, done: float) -> None:
        self.report(done * self._progress_of_price)

    def report_slopes(self, share: float) -> None:
        self.report(self._progress_of_price + share * (1 - self._progress_of_price))

    def to_tolerance(self) -> StoppedBy:
        def targets() -> list[Target]:
            self.record()
            by_source = [source.targets() for source in self.greeks.sources]
            # If time is short, the price has as much of it as all its Greeks.
            priority = sum(max(target.priority for target in of_source) for of_source in by_source)
            price = replace(self.refinable_target(), priority=max(priority, 1))
            return [price, *self.refinements_for_greeks(), *chain(*by_source)]

        return converge(targets, self.run, lambda: self._report(max(self.target().shortfall, 1.0) ** -2))

    def sizes_for(self, paths: int) -> list[dict[Simulation, int]]:
        """The samples of the corrections, and then of the base, in a run of so many paths.

        If there are Greeks, their simulations are run, and the price shares their samples.
        """
        sources = self.greeks.sources
        converge(lambda: [target for source in sources for target in source.new_starts(source.measured())], self.run)
        # A level of the price that gets no source's samples grows by itself.
        fed = {simulation.shares_with for source in sources for simulation in source.simulations}
        stages = zip(*(source.sizes_for(paths) for source in sources), self.levels.sizes_for(paths), strict=True)
        return [{s: size for sizes in stage for s, size in sizes.items() if s not in fed} for stage in stages]

    def to_sizes(self, stages: Sequence[Mapping[Simulation, int]]) -> StoppedBy:
        """Grow the simulations to each mapping of sizes in turn. The last holds the bulk of the work."""

        def report() -> None:
            self._report(min(simulation.samples / size for simulation, size in stages[-1].items()))

        return [fill(quotas, self.run, self.record, report) for quotas in stages][-1]
