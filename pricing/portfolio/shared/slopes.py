"""A group's sensitivities.

All trades' payoff adjoints add up on the same paths, and one reverse pass takes them through the models.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Indices, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program
from pricing.contracts.script.tape import Smoothing, Tape
from pricing.contracts.script.widths import smoothing_for
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import power_of_two
from pricing.measures.reverse_passes import Adjoints, pilot_paths, width_factor
from pricing.paths import Paths, PayoffAdjoints
from pricing.portfolio.shared.bundle import Member, bundle_in
from pricing.portfolio.shared.columns import tuning_for
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

_PILOTS_A_BLOCK = 4
# The cost of a tape for one path, however short the script. Most of it goes on function calls from Python.
_TAPE_NANOSECONDS = 100.0
# A tile's arrays may have 8 MB, so that many paths share the cost of those function calls.
_TILE_NUMBERS = 1 << 20


@dataclass(frozen=True, eq=False)
class _Pilots(Task):
    plan: Plan
    paths: int

    @cached_property
    def _sample(self) -> Paths:
        return pilot_paths(self.plan, tuning_for(self.plan))

    def __call__(self, part: list[tuple[Program, tuple[int, ...]]]) -> list[Smoothing | None]:
        with np.errstate(all="ignore"):
            views = (self._sample.of_assets(places) for _, places in part)
            return [
                smoothing_for(program, paths, width_factor(self.paths))
                for (program, _), paths in zip(part, views, strict=True)
            ]


def smoothings_of(members: Sequence[Member], plan: Plan, paths: int, run: Run) -> list[Smoothing | None]:
    """Return each member's smoothing, from a pilot, or None for a trade that a reverse pass would get wrong."""
    programs = [(member.problem.reversible, member.places) for member in members]
    parts = [programs[at : at + _PILOTS_A_BLOCK] for at in range(0, len(programs), _PILOTS_A_BLOCK)]
    return list(run.gather(_Pilots(plan, paths), parts, whole=True))


@dataclass(frozen=True, eq=False)
class _BundleAdjoints(Adjoints):
    """The reverse pass of a bundle. Its `smoothing` has the switches of one trade after another."""

    ties: tuple[frozenset[int], ...] = ()
    """Each trade's `Smoothing.tied`."""

    @cached_property
    def walks(self) -> bool:
        return False

    @property
    def tile(self) -> int:
        """Tiles are wide, since each tape takes many function calls from Python whatever the tile's width."""
        return max(super().tile, power_of_two(_TILE_NUMBERS / self.numbers_a_path, REPLICATES, ops.LANES))

    @cached_property
    def path_nanoseconds(self) -> float:
        return super().path_nanoseconds + _TAPE_NANOSECONDS * len(self.ties) * len(self.plans)

    @cached_property
    def _payment_times(self) -> Vector:
        return np.unique(np.concatenate([program.payment_times for program in bundle_in(self.plan).programs]))

    @cached_property
    def _tapes(self) -> list[tuple[Tape, Smoothing, Indices]]:
        """Each trade's tape and smoothing, with the places of its payments among the payment times of all trades."""
        assert self.smoothing is not None
        tapes, first = [], 0
        for program, tied in zip(bundle_in(self.plan).programs, self.ties, strict=True):
            switches = slice(first, first := first + len((tape := Tape(program, tied)).switches))
            smoothing = Smoothing(self.smoothing.widths[switches], self.smoothing.units[switches], tied)
            tapes.append((tape, smoothing, np.searchsorted(self._payment_times, program.payment_times)))
        return tapes

    def payment_times(self, grid: int) -> Vector:
        return self._payment_times

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        bundle, log_discount_adjoints = bundle_in(self.plan), np.zeros((self._payment_times.size, REPLICATES))
        variance_adjoints = np.zeros(paths.logs[1:].shape) if bundle.watches else None
        total = PayoffAdjoints(
            np.zeros(paths.count), np.zeros(paths.logs.shape), log_discount_adjoints, variance_adjoints
        )
        trades = zip(self._tapes, bundle.quantities, bundle.for_programs(paths), strict=True)
        for (tape, smoothing, payments), quantity, trade_paths in trades:
            adjoints = tape.payoff_adjoints(
                trade_paths, quantity * weights, smoothing, self.checks, log_spot_adjoints=total.log_spot_adjoints
            )
            total.values[:] += quantity * adjoints.values
            np.add.at(
                log_discount_adjoints, payments[tape.program.pays], adjoints.log_discount_adjoints[tape.program.pays]
            )
            if variance_adjoints is not None and adjoints.variance_adjoints is not None:
                variance_adjoints += adjoints.variance_adjoints
        return total


def bundle_adjoints(plan: Plan, smoothings: Sequence[Smoothing]) -> Adjoints:
    widths, units = np.hstack([(trade_smoothing.widths, trade_smoothing.units) for trade_smoothing in smoothings])
    # A path near a switch counts for its trade's size over that trade's share, and at worst for all trades at once.
    weights = np.array(bundle_in(plan).sizes) + 1e-300
    share = 1 / np.average([1 / trade_smoothing.least_share for trade_smoothing in smoothings], weights=weights)
    smoothing = Smoothing(widths, units, least_share=float(share))
    return _BundleAdjoints(
        plan.source(0),
        plan,
        tuning_for(plan),
        smoothing=smoothing,
        ties=tuple(trade_smoothing.tied for trade_smoothing in smoothings),
    )
