"""Backward induction on a grid of log-spots, for one asset whose steps have a known characteristic function.

The value is piecewise linear between knots, so its mean one step on is a convolution, exact at the knots. Value
less that mean is then a martingale increment, with no inner simulation.
"""

import math
from itertools import compress

import numpy as np
from scipy import fft

from pricing.arrays import Array, Matrix, Vector
from pricing.jit import kernel
from pricing.market.dividends import after_dividend
from pricing.methods.exercise.knots import Knots, step_deviations
from pricing.methods.exercise.stages import Payoff, Stages, State
from pricing.models.protocols import HasTransition
from pricing.sampling.vector_math import clamp

_MOST_ENTRIES = 4_500_000
"""The most knots that a table may have over all stages and regimes. They take 72 MB."""
# With fewer knots to a step's deviation, the step's mean is too rough between the knots to be interpolated.
_FEWEST_KNOTS_PER_DEVIATION, _FEWEST_FOR_ONE_STEP = 3.0, 2.4
# `_excess_over` tries these powers. The best is about 6 over the deviation, and just above 1 for a heavy tail. The
# frequencies are multiples of that power.
_POWERS, _FREQUENCIES = 1 + np.geomspace(0.05, 1e5, 128), np.append(0.0, np.geomspace(1e-3, 1e3, 64))


def knots_for(stages: Stages, per_deviation: int) -> Knots | None:
    """Return the knots of a table, or None if the model has no such table or it would be too coarse to be of use."""
    if not isinstance(stages.problem.asset, HasTransition) or not stages.problem.traits.knows_forwards:
        return None
    knots = Knots.fitting(stages, per_deviation, _MOST_ENTRIES)
    return knots if knots and knots.per_deviation > _FEWEST_KNOTS_PER_DEVIATION else None


def _excess_over(model: HasTransition, top: float, horizon: float) -> float:
    """Return a bound on the mean of (S / K - 1)⁺, where ln(K / forward) is `top`.

    The bound is Lewis's (2001) integral with the integrand's absolute value. On the line through the integrand's least
    real value, its signs seldom differ.
    """

    def sizes(z: Array) -> Vector:
        moments = model.start_probabilities() @ model.transition(-1j * z, 0.0, horizon).sum(axis=1)
        return np.nan_to_num(abs(moments * np.exp(-z * top) / (z * (z - 1))), nan=np.inf)

    with np.errstate(all="ignore"):  # the higher moments may overflow
        power = _POWERS[sizes(_POWERS).argmin()]
        integral = np.trapezoid(sizes(power + 1j * power * _FREQUENCIES), power * _FREQUENCIES) / math.pi
    return min(float(integral), math.exp(-top))


class Table:
    def __init__(self, stages: Stages, knots: Knots, payoff: Payoff | None = None) -> None:
        model, payoff = stages.model.asset_models[0], payoff or stages.payoff
        assert isinstance(model, HasTransition)
        self._knots, self._opening = knots, model.start_probabilities()
        self._origins = knots.first + stages.log_growth[:, 0]
        self._smooth = step_deviations(stages) >= _FEWEST_FOR_ONE_STEP * knots.spacing
        self.unhedged = [float(np.diff(stages.times) @ ~self._smooth[1:] / (stages.times[-1] - stages.times[0]))]
        """The share of the time in steps too short to hedge, and then 1 if the draw of the first regime is unhedged."""
        self.unhedged += [1.0] if not self._smooth[1] and self._opening.max() < 1 else []
        self._values = np.empty((stages.last + 1, self._opening.size, knots.count))
        self._holding = np.empty_like(self._values)
        self.slack = 0.0
        """A bound on what interpolation adds to the martingale's mean, and on the value that lies above the knots."""

        size = fft.next_fast_len(knots.count + 2 * knots.padding, real=True)
        frequencies = 2 * math.pi * fft.rfftfreq(size, knots.spacing)
        hat, offsets = np.sinc(fft.rfftfreq(size)) ** 2, knots.offsets
        padded = np.clip(np.arange(size) - knots.padding, 0, knots.count - 1)
        lengths = np.column_stack([np.diff(stages.times), np.diff(model.variance(stages.times))])
        holding: Matrix = np.zeros(self._values.shape[1:])
        transfer: Array | None = None
        transfer_lengths = lengths[-1]
        for stage in range(stages.last, 0, -1):
            logs = (self._origins[stage] + offsets)[None]
            values = np.maximum(holding, payoff(stage, State(logs, None)))
            if (dividend := stages.all[stage].dividend) is not None:
                holding = np.array([np.interp(after_dividend(logs, dividend)[0], logs[0], row) for row in values])
            else:
                # Chords lie above a convex value. Lowering the knots makes their error average 0 and not pile up.
                values[:, 1:-1] -= (values[:, 2:] - 2 * values[:, 1:-1] + values[:, :-2]) / 12
                if transfer is None or abs(lengths[stage - 1] - transfer_lengths).max() > 3e-12:
                    transfer_lengths = lengths[stage - 1]
                    transfer = hat * model.transition(frequencies, *stages.times[stage - 1 : stage + 1])
                spectrum = (transfer * fft.rfft(values[:, padded])).sum(axis=1)
                holding = fft.irfft(spectrum, size)[:, knots.padding : knots.padding + knots.count]
            self._values[stage], self._holding[stage - 1] = values, holding
        # Cubic interpolation errs by at most 3/128 of the fourth difference. Paths seldom reach the outer knots.
        inner = slice(knots.count // 8, -knots.count // 8)
        # The mean of 1 + spot / forward is at most 2 under any model, which bounds how much the high knots can matter.
        weights = 2 / (1 + np.exp(knots.first + offsets[inner][2:-2]) / model.spot)
        roughness = (abs(np.diff(rows[:, inner], 4)) for rows in compress(self._holding, self._smooth[1:]))
        self.slack = 3 / 128 * float(sum(min(by_knot.max(), (by_knot * weights).max()) for by_knot in roughness))
        # Above the last knot a call is not hedged. Under large jumps, some value lies there that no path will show.
        if (highest := float(self._values[1:, :, -1].max())) > 0:
            top = knots.first + offsets[-1] - math.log(model.spot)
            self.slack += highest * _excess_over(model, top, stages.problem.horizon)

    def continuation(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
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
    """Interpolate the table at the log-spots `x` by cubics. `inside` is set to 1 where `x` is on the table, else 0."""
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
    """Set `out` to the value less its mean one step before, or to 0 for a path that began the step off the table."""
    for p in range(x.size):
        position = clamp((x[p] - origin) / spacing, 0.0, table.shape[1] - 1.000001)
        row, knot = np.uint32(regimes[p]), np.uint64(position)
        value = table[row, knot] + (position - knot) * (table[row, knot + np.uint64(1)] - table[row, knot])
        out[p] = (value - memo[0, p]) * memo[1, p]
