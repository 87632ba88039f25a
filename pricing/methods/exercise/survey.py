"""A pilot that finds what a script's value depends on. Its choices can widen the bracket, but never make it wrong.

In place of the value the pilot takes what each path would come to with hindsight, which needs no policy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pricing.arrays import Array, Indices, Matrix, Vector
from pricing.contracts.script.weights import Weight, Weights, weights_in
from pricing.contracts.underlying import THE_ASSET, Basket, Extreme
from pricing.estimation.run import Task
from pricing.estimation.simulation import power_of_two
from pricing.methods.exercise.features import MOST_SHARES, squash
from pricing.methods.exercise.polynomials import Terms, least_squares
from pricing.methods.exercise.scattered import numbers_a_path, scattered
from pricing.methods.exercise.script_features import STATE_WEIGHTS, RawFeatures, Survey, View, cells_of, projected
from pricing.methods.exercise.script_stages import REGISTERS, ScriptStages

_STREAM = 10
# The pilot has as many paths as this much memory and work allow.
_NUMBERS, _NANOSECONDS, _FEWEST_PATHS, _MOST_PATHS = 4e6, 6e8, 256, 8_192
# Each cell has separate equations at every stage. These limit the flags, and the cells over all stages.
_MOST_FLAGS, _MOST_STAGE_CELLS = 3, 512
# Holding on wrongly at high levels costs little unless it is repeated. With so few choices, high levels need no
# separate cells.
_FEW_CHOICES = 16
_MOST_REGISTERS, _MOST_WEIGHTINGS = 64, 3
# Coordinates stay nearly straight within this many of their deviations.
_STRAIGHT = 2.0
# A measure whose deviation is below this share of its size is constant but for rounding.
_ROUNDING = 1e-9
# A direction adds nothing if the earlier directions leave it a deviation under this share of its weights' size.
_NEW_SHARE = 1e-3
# Views are compared on so many stages, by a fit of this degree.
_TRIAL_STAGES, _TRIAL_DEGREE, _MOST_TRIAL_TERMS = 3, 4, 100
# A cliff is sought at these places and widths, in deviations of the level, on the means of so many groups of paths.
_CLIFF_CENTRES, _CLIFF_WIDTHS, _CLIFF_BINS = np.linspace(-2.5, 2.5, 21), np.geomspace(2, 0.25, 7), 64
# A cliff's coordinate is made this much wider than fits best, so that the higher powers can shape the cliff's foot.
_CLIFF_WIDENING = 1.5


def _scales(measures: Matrix) -> Vector:
    """Return one over each measure's deviation, or 0 for a constant measure."""
    deviations = measures.std(axis=1)
    return np.asarray((deviations > _ROUNDING * abs(measures).max(axis=1)) / (deviations + 1e-300))


def _standardised(measures: Matrix) -> Matrix:
    return np.asarray((measures - measures.mean(axis=1, keepdims=True)) * _scales(measures)[:, None])


def _slopes(regressors: Matrix, target: Vector) -> Vector:
    """Return the slopes of `target` on standardised regressors.

    A ridge of one path keeps regressors that are all but equal from cancelling.
    """
    return least_squares(regressors @ regressors.T + np.eye(len(regressors)), regressors @ (target - target.mean()))


def _state_directions(measures: Matrix, market: int, values: Vector) -> Iterator[Vector]:
    """Yield directions in the script's state, as weights on standardised measures.

    Each has a deviation of 1, and is uncorrelated with the level and with the earlier directions. First come the
    directions along which the value and the offer change, and then the state's principal components.
    """
    state = slice(market, -1)
    covariance, basis = measures @ measures.T / values.size, [np.eye(len(measures))[0]]
    components = np.linalg.eigh(covariance[state, state])[1].T[::-1]
    slopes = (_slopes(measures[:-1], target)[market:] for target in (values, measures[-1]))
    for weights in (*slopes, *(axis * math.copysign(1.0, axis.sum()) for axis in components)):
        direction = np.pad(weights, (market, 1))
        for earlier in basis:
            direction = direction - (earlier @ covariance @ direction) * earlier
        if (left := direction @ covariance @ direction) > _NEW_SHARE**2 * (weights @ weights) + 1e-200:
            basis.append(direction / math.sqrt(left))
            yield basis[-1]


def _cliff(levels: Vector, values: Vector) -> tuple[float, float]:
    """Return the centre and the width of the squashed standard level that goes most closely with the values."""
    by_level = np.array_split(np.argsort(levels), min(_CLIFF_BINS, levels.size))
    levels, values = (np.array([column[paths].mean() for paths in by_level]) for column in (levels, values))
    centres, widths = (grid.ravel() for grid in np.meshgrid(_CLIFF_CENTRES, _CLIFF_WIDTHS))
    best = np.argmax(abs(_standardised(squash((levels - centres[:, None]) / widths[:, None])) @ values))
    return float(centres[best]), _CLIFF_WIDENING * float(widths[best])


def _views(stages: ScriptStages) -> Iterator[View]:
    """Yield the views to try: a basket, a worst-of and a best-of, for the script's weightings and for equal weights."""
    program, spots = stages.program, stages.problem.model.spots
    if spots.size == 1:
        yield View(THE_ASSET)
        return
    equal: Weights = {asset: Weight(1 / spots[asset]) for asset in program.assets_read.tolist() or [0]}
    distinct = dict.fromkeys(tuple(sorted(weighting.items())) for weighting in weights_in(program))
    for weights in (*map(dict, islice(distinct, _MOST_WEIGHTINGS)), equal):
        factors = tuple(weights[asset].factor if asset in weights else 0.0 for asset in range(spots.size))
        over = tuple((asset, weight.over) for asset, weight in weights.items() if weight.over >= 0)
        by_asset = weights is equal and 1 < len(weights) <= MOST_SHARES
        yield View(Basket.model_construct(type="basket", weights=factors), over, by_asset)
        for kind in ("min", "max") if len(weights) > 1 else ():
            yield View(Extreme.model_construct(type=kind, weights=tuple(map(abs, factors))), over)


class _Pilot:
    def __init__(self, stages: ScriptStages, seed: int) -> None:
        self._stages = stages
        most = min(_NUMBERS / numbers_a_path(stages), _NANOSECONDS / stages.step_nanoseconds)
        states = scattered(stages, seed, _STREAM, range(power_of_two(most, _FEWEST_PATHS, _MOST_PATHS))).states
        values, self._states, self._values = stages.payoff(stages.last, states[-1]), {}, {}
        for stage in reversed(range(stages.last)):
            state, values = states[stage], values + stages.paid(states[stage + 1])
            if (alive := np.flatnonzero(~stages.is_over(stage, state))).size:
                self._states[stage], self._values[stage] = state.take(alive), values[alive]
            payoff = stages.payoff(stage, state)
            values = np.where(stages.is_offered(stage, state, payoff), np.maximum(payoff, values), values)
        self.flags, self._others = self._live_registers()

    def _is_live(self, stage: int) -> Array:
        program = self._stages.program
        is_read = program.last_readers >= self._stages.occurrences[stage].stop
        return np.asarray(is_read & ~np.isin(np.arange(program.lasting), (program.alive, program.chosen)))

    def _live_registers(self) -> tuple[Indices, Indices]:
        """Return the flags to split by and the other registers that vary, by falling correlation with the value."""
        lasting = self._stages.program.lasting
        strengths, are_flags = np.zeros(lasting), np.ones(lasting, bool)
        for stage, state in self._states.items():
            registers, values = state.ledger[REGISTERS:], _standardised(self._values[stage][None])[0]
            varies = self._is_live(stage) & (_scales(registers) > 0)
            strengths += varies * ((_standardised(registers) @ values / values.size) ** 2 + 1e-12)
            are_flags &= ((registers == 0) | (registers == 1)).all(axis=1)
        ranked = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths)]
        most_flags = int(np.clip(math.log2(_MOST_STAGE_CELLS / self._stages.last), 1, _MOST_FLAGS))
        flags = ranked[are_flags[ranked]][:most_flags]
        return flags, ranked[~np.isin(ranked, flags)][:_MOST_REGISTERS]

    def registers_for(self, view: View) -> Indices:
        return self._others[~np.isin(self._others, [register for _, register in view.over])]

    def projection(self, features: RawFeatures, registers: Indices, stage: int) -> tuple[Vector, Matrix]:
        """Return the centre of the measures at `stage`, and the matrix that turns centred measures into coordinates."""
        market, directions = len(features.weights), min(registers.size, len(STATE_WEIGHTS))
        projection = np.zeros((market + directions + 1, market + registers.size + 1))
        if stage not in self._states:
            return np.zeros(projection.shape[1]), projection
        measured = features.measure(stage, self._states[stage], registers)
        measures = measured.coordinates
        measures[market:-1] *= self._is_live(stage)[registers, None]
        projection[:market, :market], projection[-1, -1] = np.eye(market), 1.0
        if directions:
            in_state = _state_directions(_standardised(measures), market, self._values[stage] / measured.size)
            for row, direction in enumerate(islice(in_state, directions), market):
                projection[row] = direction
        centre, projection = measures.mean(axis=1), projection * _scales(measures) / _STRAIGHT
        if features.sees_cliff and projection[0, 0]:
            at, width = _cliff(_standardised(measures[:1])[0], self._values[stage] / measured.size)
            centre[market - 1] += at / (projection[0, 0] * _STRAIGHT)
            projection[market - 1, market - 1] *= _STRAIGHT / width
        return centre, projection

    def misfit(self, view: View) -> float:
        """Return Akaike's (1974) criterion for this view, from fits in each cell on a few stages."""
        features, registers, total = RawFeatures(self._stages, view), self.registers_for(view), 0.0
        weights = [*features.weights, *STATE_WEIGHTS[: registers.size], _TRIAL_DEGREE]
        terms, stages = Terms.up_to(_TRIAL_DEGREE, weights, _MOST_TRIAL_TERMS), sorted(self._states)
        for stage in {stages[len(stages) * (k + 1) // (_TRIAL_STAGES + 1)] for k in range(_TRIAL_STAGES)}:
            state, values = self._states[stage], self._values[stage]
            measured = features.measure(stage, state, registers)
            coordinates = projected(measured.coordinates, *self.projection(features, registers, stage))
            functions, cells, squares = terms.monomials(coordinates, len(terms)), cells_of(state, self.flags), 1e-300
            for cell in np.unique(cells):
                rows, targets = functions[:, cells == cell], values[cells == cell]
                squares += np.sum((targets - least_squares(rows @ rows.T, rows @ targets) @ rows) ** 2)
                total += 2 * len(terms)
            total += values.size * math.log(squares)
        return total

    def best_view(self) -> View:
        views = list(dict.fromkeys(_views(self._stages)))
        return min(views, key=self.misfit) if len(views) > 1 and self._states else views[0]


@dataclass(frozen=True, eq=False)
class SurveyTask(Task):
    stages: ScriptStages

    def __call__(self, seed: int) -> list[Survey]:
        with np.errstate(all="ignore"):
            pilot = _Pilot(self.stages, seed)
            features, registers = RawFeatures(self.stages, view := pilot.best_view()), pilot.registers_for(view)
            by_stage = [pilot.projection(features, registers, stage) for stage in range(self.stages.last)]
        centres, projections = map(np.array, zip(*by_stage, strict=True))
        can_double_cells = self.stages.last << (pilot.flags.size + 1) <= _MOST_STAGE_CELLS
        splits_level = features.sees_cliff and can_double_cells and len(self.stages.rights) > _FEW_CHOICES
        directions = min(registers.size, len(STATE_WEIGHTS))
        return [Survey(view, pilot.flags, splits_level, registers, directions, centres, projections)]
