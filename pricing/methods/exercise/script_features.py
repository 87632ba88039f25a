"""What a script's regression sees: the market, the live state and the offer, in cells that its flags set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Cube, Indices, Matrix, Vector
from pricing.contracts.underlying import Basket, Extreme, size_of
from pricing.methods.exercise.features import Features, Observed, squash
from pricing.methods.exercise.script_stages import REGISTERS, ScriptStages
from pricing.methods.exercise.stages import State
from pricing.sampling.vector_math import log_array

# This share of today's level is added before the log is taken. It keeps a spot that has all but reached 0 from setting
# the scale of the other paths' logs.
_LEVEL_FLOOR = 0.02
# Each direction in the state has this weight in a term's total degree. The first direction matters most.
STATE_WEIGHTS = (1, 2, 2)
# A level counts as high above this value of its coordinate, which is about 0.6 deviations above the mean. Far above its
# cliff a note's value is flat, and one polynomial for both parts swings there, where few paths pin it down.
_HIGH_LEVEL = 0.29


@dataclass(frozen=True)
class View:
    """A way to combine the assets into one underlying. Assets with a weight of 0 are left out."""

    underlying: Basket | Extreme
    over: tuple[tuple[int, int], ...] = ()
    """Pairs of an asset and the register of the state that the asset is seen relative to."""
    by_asset: bool = False
    """Whether each asset may matter in its own way."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What a pilot found; see survey.py."""

    view: View
    flags: Indices
    """The registers that split the regression."""
    splits_level: bool
    """Whether the high levels have separate cells too."""
    registers: Indices
    """The other registers that matter."""
    directions: int
    """How many directions among `registers` become coordinates."""
    centres: Matrix
    """[stage, measure]: what is subtracted from each measure before it is projected."""
    projections: Cube
    """[stage, coordinate, measure]: the matrices that turn centred measures into coordinates."""


class RawFeatures(Features):
    """The raw numbers of a path, called measures, from which a script's coordinates are made."""

    def __init__(self, stages: ScriptStages, view: View) -> None:
        super().__init__(stages, view.underlying, view.by_asset)
        self._view, self._grows = view, stages.problem.contract.upside() is not None
        self.sees_cliff = stages.program.has_jumps and self._used.size > 1
        """Whether the level comes again as the market's last coordinate, to be centred where the value falls steeply.

        With several assets the polynomials' degree is too low to follow a note's value near its knock-in otherwise.
        """
        self.weights += [1] * self.sees_cliff

    @cached_property
    def _size_today(self) -> float:
        spots = self._stages.problem.model.spots.copy()
        spots[[asset for asset, _ in self._view.over]] = 1.0
        return size_of(self._view.underlying, spots)

    def _relative_logs(self, state: State) -> Matrix:
        """Return the log-spots, relative to their registers if any. Until its register is set, an asset stands at 1."""
        logs = state.logs.copy() if self._view.over else state.logs
        for asset, register in self._view.over:
            divisors = state.ledger[REGISTERS + register]
            logs[asset] = np.where(divisors > 0, logs[asset] - log_array(np.maximum(divisors, 1e-300)), 0.0)
        return logs

    def measure(self, stage: int, state: State, registers: Indices) -> Observed:
        """Observe measures in place of coordinates: the level, the rest of the market, `registers`, and the offer."""
        stages, today = self._stages, self._size_today
        level, size, rows, memo = self.market(stage, state, State(self._relative_logs(state)))
        size = (1 + size / today if self._grows else np.ones(state.count)) * stages.deflators(state)
        first = log_array(level + _LEVEL_FLOOR * today) if self._view.underlying.is_positive else level
        offer = stages.payoff(stage, state) / (stages.discount_ratios[stage] * size)
        return Observed(
            np.array([first, *rows, *[first] * self.sees_cliff, *state.ledger[REGISTERS + registers], offer]),
            level,
            size,
            memo,
        )


def cells_of(state: State, flags: Indices) -> Vector:
    return np.asarray(2.0 ** np.arange(flags.size) @ (state.ledger[REGISTERS + flags] > 0.5))


def projected(measures: Matrix, centre: Vector, projection: Matrix) -> Matrix:
    """Turn measures into coordinates. The offer is not squashed, so that the fit can take back any part of it."""
    coordinates = projection @ (measures - centre[:, None])
    coordinates[:-1] = squash(coordinates[:-1])
    return np.asarray(coordinates)


class ScriptFeatures(RawFeatures):
    def __init__(self, stages: ScriptStages, survey: Survey, degree: int) -> None:
        super().__init__(stages, survey.view)
        self._survey, self.cells = survey, 1 << (survey.flags.size + survey.splits_level)
        self.weights += [*STATE_WEIGHTS[: survey.directions], max(degree, 1)]

    def observe(self, stage: int, state: State) -> Observed:
        survey = self._survey
        measured = self.measure(stage, state, survey.registers)
        coordinates = projected(measured.coordinates, survey.centres[stage], survey.projections[stage])
        cells = cells_of(state, survey.flags)
        if survey.splits_level:
            cells = 2 * cells + (coordinates[0] > _HIGH_LEVEL)
        cells = np.where(self._stages.is_over(stage, state), -1.0, cells)
        return Observed(coordinates, measured.level, measured.size, measured.memo, cells)
