"""The log-spots at which one asset's value is tabulated."""

import math
from dataclasses import dataclass

import numpy as np

from pricing.arrays import Vector
from pricing.methods.exercise.stages import Stages
from pricing.models.protocols import HasState

_MOST_KNOTS = 16_384
# Tables reach `_DEVIATIONS` of the log-spot and `_JUMP_DEVIATIONS` of a jump. Their padding covers a step's law out to
# `_STEP_DEVIATIONS`.
_DEVIATIONS, _JUMP_DEVIATIONS, _STEP_DEVIATIONS = 6.0, 5.0, 9.0
_SKEWED_TAIL = 2.5


def _has_regimes(stages: Stages) -> bool:
    return isinstance(stages.problem.asset, HasState) and not stages.problem.traits.has_skew


def step_deviations(stages: Stages) -> Vector:
    """[stage]: the deviation of the diffusion over the step into the stage, in the calmest regime."""
    asset = stages.model.asset_models[0]
    variances = np.diff(asset.variance(stages.times), prepend=0.0)
    if _has_regimes(stages):
        variances = min(asset.volatility_inputs()) ** 2 * np.diff(stages.times, prepend=0.0)
    return np.sqrt(variances.clip(0))


@dataclass(frozen=True)
class Knots:
    """A table's knots, which are equally spaced in the log-spot less the forward's growth."""

    first: float
    spacing: float
    count: int
    padding: int
    """The number of knots beyond each end that a convolution needs."""
    per_deviation: float
    """The number of knots in one deviation of a typical step."""

    @property
    def offsets(self) -> Vector:
        return self.spacing * np.arange(self.count)

    @classmethod
    def fitting(cls, stages: Stages, per_deviation: int, most_entries: int) -> "Knots | None":
        """Return knots for at most `most_entries` over all stages and states, or None if the range is absurd."""
        asset, horizon = stages.model.asset_models[0], stages.problem.horizon
        deviation = stages.problem.deviation
        if _has_regimes(stages):
            deviation = max(asset.volatility_inputs()) * math.sqrt(horizon)
        jump_reach = max(
            (abs(source.log_mean) + _JUMP_DEVIATIONS * source.log_std for source in asset.jump_sources), default=0.0
        )
        above = _DEVIATIONS * deviation + 0.5 * deviation**2 + jump_reach
        if not 0 < above < 20:
            return None
        paid = sum(amounts[0] for amounts in asset.cash_dividends(horizon).values()) / asset.spot
        # Under a skew the volatility mostly rises as the spot falls, and the lower tail is far longer.
        fall = _SKEWED_TAIL * above if stages.problem.traits.has_skew else above
        below = -math.log(max(math.exp(-fall) - paid, math.exp(-fall - 1)))
        deviations = step_deviations(stages)[np.array(stages.widths) > 0]
        typical, states = (
            float(np.median(deviations)),
            asset.state_nodes(horizon).size if isinstance(asset, HasState) else 1,
        )
        most = max(min(_MOST_KNOTS, most_entries / states / stages.last), 16)
        spacing = max(typical / per_deviation, (above + below) / most)
        longest = max(deviation * math.sqrt(np.diff(stages.times).max() / horizon), deviations.max())
        padding = math.ceil((_STEP_DEVIATIONS * longest + 0.5 * deviation**2 + 3 * jump_reach) / spacing)
        count = math.ceil((above + below) / spacing) + 4
        return cls(math.log(asset.spot) - below, spacing, count, padding, typical / spacing)
