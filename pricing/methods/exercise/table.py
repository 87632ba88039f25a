"""Backward induction on a grid of log-spots, for one asset whose steps have a known characteristic function.

The value is piecewise linear between knots, so its mean one step on is a convolution, exact at the knots. Value
less that mean is then a martingale increment, with no inner simulation.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from pricing.arrays import Array, Matrix, Vector
from pricing.jit import kernel
from pricing.methods.exercise.stages import Stages, State
from pricing.models.simulator import after_dividend
from pricing.sampling.vector_math import clamp

MOST_ENTRIES = 4_500_000
_MOST_KNOTS = 16_384
_REACH = 6.0
_LEAST_KNOTS_PER_DEVIATION = 3.0


def _step_deviations(stages: Stages) -> Vector:
    """Of the calmest regime's diffusion, in the step into each stage."""
    model = stages.model
    variances = np.diff(model.total_variance(stages.times)[:, 0], prepend=0.0)
    if model.has_state:
        variances = min(model.volatility_inputs()) ** 2 * np.diff(stages.times, prepend=0.0)
    return np.sqrt(variances.clip(0))


@dataclass(frozen=True)
class Knots:
    """Equally spaced in the log-spot less the forward's growth."""

    first: float
    spacing: float
    count: int
    padding: int

    @classmethod
    def fitting(cls, stages: Stages, per_deviation: int) -> "Knots | None":
        """None if the model has no such table, or it would be too coarse to be of use."""
        model, horizon = stages.model, stages.problem.horizon
        if model.spots.size > 1 or not stages.last or model.transition(np.zeros(1), 0.0, horizon) is None:
            return None
        spread = max(
            float(model.spread(horizon)[0]), max(model.volatility_inputs()) * math.sqrt(horizon) * model.has_state
        )
        leap = max((abs(source.log_mean) + 5 * source.log_std for source in model.jump_sources), default=0.0)
        above = _REACH * spread + 0.5 * spread**2 + leap
        paid = sum(amounts[0] for amounts in model.cash_dividends(horizon).values()) / model.spots[0]
        below = -math.log(max(math.exp(-above) - paid, math.exp(-above - 1))) if above < 20 else math.inf
        deviations = _step_deviations(stages)[[grid is not None for grid in stages.grids]]
        typical, regimes = float(np.median(deviations)), model.start_probabilities().size
        spacing = max(typical / per_deviation, (above + below) / min(_MOST_KNOTS, MOST_ENTRIES / regimes / stages.last))
        if not typical > _LEAST_KNOTS_PER_DEVIATION * spacing:
            return None
        longest = math.sqrt(np.diff(stages.times).max() / horizon)
        padding = (9 * max(spread * longest, deviations.max()) + 0.5 * spread**2 + 3 * leap) / spacing
        count = math.ceil((above + below) / spacing) + 4
        return cls(math.log(model.spots[0]) - below, spacing, count, math.ceil(padding))


class Table:
    def __init__(self, stages: Stages, knots: Knots) -> None:
        model, self._knots, self._opening = stages.model, knots, stages.model.start_probabilities()
        self._origins = knots.first + stages.log_growth[:, 0]
        self._smooth = _step_deviations(stages) >= _LEAST_KNOTS_PER_DEVIATION * knots.spacing * 0.8
        self._values = np.empty((stages.last + 1, self._opening.size, knots.count))
        self._holding = np.empty_like(self._values)
        self.slack = 0.0
        """A bound on what interpolating between knots adds to the martingale's mean."""

        size = fft.next_fast_len(knots.count + 2 * knots.padding, real=True)
        frequencies = 2 * math.pi * fft.rfftfreq(size, knots.spacing)
        hat, offsets = np.sinc(fft.rfftfreq(size)) ** 2, knots.spacing * np.arange(knots.count)
        padded = np.clip(np.arange(size) - knots.padding, 0, knots.count - 1)
        lengths = np.column_stack([np.diff(stages.times), np.diff(model.total_variance(stages.times)[:, 0])])
        holding: Matrix = np.zeros(self._values.shape[1:])
        transfer: Array | None = None
        known = lengths[-1]
        for stage in range(stages.last, 0, -1):
            logs = (self._origins[stage] + offsets)[None]
            values = np.maximum(holding, stages.payoff(stage, State(logs, None)))
            if (dividend := stages.all[stage].dividend) is not None:
                holding = np.array([np.interp(after_dividend(logs, dividend)[0], logs[0], row) for row in values])
            else:
                # Chords lie above a convex value. Lowering the knots makes their error average 0 and not pile up.
                values[:, 1:-1] -= (values[:, 2:] - 2 * values[:, 1:-1] + values[:, :-2]) / 12
                if transfer is None or abs(lengths[stage - 1] - known).max() > 3e-12:
                    known, transfer = (
                        lengths[stage - 1],
                        model.transition(frequencies, *stages.times[stage - 1 : stage + 1]),
                    )
                    transfer = transfer * hat
                spectrum = (transfer * fft.rfft(values[:, padded])).sum(axis=1)
                holding = fft.irfft(spectrum, size)[:, knots.padding : knots.padding + knots.count]
            self._values[stage], self._holding[stage - 1] = values, holding
        # Cubic interpolation errs by at most 3/128 of the fourth difference. Paths seldom reach the outer knots.
        inner = self._holding[:-1, :, knots.count // 8 : -knots.count // 8]
        self.slack = (
            3
            / 128
            * sum(
                float(abs(np.diff(rows, 4)).max()) for rows, used in zip(inner, self._smooth[1:], strict=True) if used
            )
        )

    def look(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        table, memo = self._holding[stage], np.empty((2, state.count))
        if state.states is None:
            table = (self._opening @ table)[None] if len(table) > 1 else table
        regimes = np.zeros(state.count) if state.states is None else state.states[0]
        _cubic(memo[0], memo[1], table, regimes, state.logs[0], self._origins[stage], self._knots.spacing)
        return memo[0], memo

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        out = np.zeros(state.count)
        if self._smooth[stage]:
            regimes = out.copy() if state.states is None else state.states[0]
            _surprise(out, memo, self._values[stage], regimes, state.logs[0], self._origins[stage], self._knots.spacing)
        return out


@kernel
def _cubic(
    out: Vector, inside: Vector, table: Matrix, regimes: Vector, x: Vector, origin: float, spacing: float
) -> None:
    for p in range(x.size):
        raw = (x[p] - origin) / spacing
        position = clamp(raw, 1.0, table.shape[1] - 2.000001)
        row, knot = np.uint32(regimes[p]), np.uint64(position)
        t, one = position - knot, np.uint64(1)
        a, b, c, d = table[row, knot - one], table[row, knot], table[row, knot + one], table[row, knot + one + one]
        out[p] = b + t * (c - b) + t * (t - 1.0) * ((2.0 - t) * (a - 2.0 * b + c) + (1.0 + t) * (b - 2.0 * c + d)) / 6.0
        inside[p] = 1.0 if raw == position else 0.0


@kernel
def _surprise(
    out: Vector, memo: Matrix, table: Matrix, regimes: Vector, x: Vector, origin: float, spacing: float
) -> None:
    """Value less its mean; 0 for a path that began the step off the table."""
    for p in range(x.size):
        position = clamp((x[p] - origin) / spacing, 0.0, table.shape[1] - 1.000001)
        row, knot = np.uint32(regimes[p]), np.uint64(position)
        value = table[row, knot] + (position - knot) * (table[row, knot + np.uint64(1)] - table[row, knot])
        out[p] = (value - memo[0, p]) * memo[1, p]
