"""Trades that are simulated together, the measures that are taken of them, and the one way in which both are run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation
from pricing.measures.budget import Budget
from pricing.measures.choice import AdjointChoice
from pricing.measures.reverse_passes import Adjoints
from pricing.models.inputs import Input
from pricing.request import Method
from pricing.risk.accuracy import Measured
from pricing.risk.stencils import Axes, Stencils
from pricing.valuation.problem import Problem

if TYPE_CHECKING:
    from pricing.measures.cash_flows import Flows, Payer


class Value(ABC):
    """What the bumps of a value need to know of that value."""

    problem: Problem
    method: Method
    run: Run

    @abstractmethod
    def price(self) -> SampleMean: ...

    @abstractmethod
    def size(self) -> float:
        """The size of the price, kept away from 0. The errors of the slopes are judged against this."""

    def whole_step_bias(self) -> float:
        """The price's step bias, for slopes that borrow it. See `Extrapolation.whole_bias`."""
        return 0.0

    def rest_of(self, stencils: Stencils) -> Simulation | None:
        """A simulation of the stencils' `rest` on other paths.

        It is None unless it pays to run only their `inner` share on the value's paths.
        """
        return None


class Group(Value):
    """One model and the contracts that are valued on its paths. A single trade is a group of one."""

    levels: Levels
    """The levels of the group's value."""
    bumped_together: int | None = None
    """How many inputs' bumps fit a worker's memory at once, if not all do."""
    hedges_slopes: bool = False
    """Whether the reverse pass of the group's sensitivities takes control variates."""
    free_flows_nanoseconds: float = 0.0
    """Work that the group's cash flows may take, however few paths its value took."""

    @abstractmethod
    def value(self, measures: Sequence["Measure"]) -> None:
        """Simulate to the precision that is asked for. The measures may go along."""

    @abstractmethod
    def adjoint_choice(self) -> AdjointChoice:
        """What decides between a reverse pass and bumps."""

    @abstractmethod
    def axes(self) -> Axes: ...

    @abstractmethod
    def levels_for(self, stencils: Stencils) -> Levels:
        """Levels with the stencils' columns, on the random numbers of the group's value."""

    @abstractmethod
    def adjoints(self, paths: float) -> Adjoints | None:
        """The integrand of a reverse pass, as yet without rows, for a run of about so many paths.

        It is None if a reverse pass would miss a discontinuity of the payoff.
        """

    @abstractmethod
    def payers(self) -> "tuple[list[Payer], Flows] | None":
        """The group's programs that list cash flows, and what simulates those flows."""

    def corrections_for_slopes(self) -> range:
        return range(min(self.levels.corrections, default=0), max(self.levels.corrections, default=-1) + 1)

    def budget(self) -> Budget:
        return Budget(self.levels, len(self.corrections_for_slopes()), self.method, self.run)

    def with_unsampled_errors(
        self, slopes: Sequence[Measured], inputs: Sequence[Input], axes: Axes
    ) -> Sequence[Measured]:
        """The sensitivities, with all the doubt that their simulation cannot show. A figure of no input is a sum."""
        return slopes

    def report_slopes(self, share: float) -> None:
        """Report what share of the sensitivities' work is done."""
        self.report(share)

    def report(self, share: float) -> None:
        """Report what share of all the group's work is done."""
        price = self.price()
        self.run.report(max(share, self.run.seconds / self.method.max_seconds), price.mean, price.standard_error)


class Measure:
    """Figures of a group besides its value."""

    def time_to_keep(self, group: Group) -> tuple[float, float]:
        """The time to keep back from all earlier work: a share of what is left, and at least so many seconds."""
        return 0.0, 0.0

    def finish(self, group: Group) -> None:
        """Work out the figures, once the group has its value."""


def evaluate(group: Group, measures: Sequence[Measure]) -> None:
    """Find the group's value, and then each measure in turn. Each measure keeps its results."""

    def find_first(count: int) -> None:
        if not count:
            return group.value(measures)
        kept = (measure := measures[count - 1]).time_to_keep(group)
        with group.run.sparing(*kept) if any(kept) else nullcontext():
            find_first(count - 1)
        return measure.finish(group)

    find_first(len(measures))
