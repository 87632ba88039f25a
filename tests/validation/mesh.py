"""Nodes in spot, variance and time. Each level halves every step of the one before, so that errors extrapolate."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from tests.validation import market

# Steps at level 0: enough for the error to be of second order already. Heston's cost goes as the product of three.
SPOT_STEPS, TIME_STEPS = 160, 24
HESTON_SPOT_STEPS, HESTON_VARIANCE_STEPS, HESTON_TIME_STEPS = 64, 14, 14
# Between any two dates, to resolve the kink or jump that the later one leaves.
LEAST_TIME_STEPS = 4
# Steps for each expected jump or switch, so that the iteration on them contracts at least tenfold a round.
STEPS_PER_EVENT = 4
# Deviations to the far ends. Refinement cannot see the error made there, so it must be nil.
REACH = 9


class TooNarrowError(Exception):
    """A corridor holds too few nodes to read a value from."""


class Mesh:
    """Nodes crowd around the spot and each of `levels`, which are nodes themselves."""

    def __init__(self, model, horizon, levels, dates, level, spot_steps=SPOT_STEPS):
        self.model, self.horizon, self.split, self._spot_steps = model, horizon, 2**level, spot_steps
        self.is_heston = model["type"] == "heston"
        self.dates = sorted({0.0, horizon, *(time for time in (*dates, *market.breaks(model)) if time < horizon)})
        self.spots = self._spots(levels)

    def _reach(self):
        """How far the log-spot can go down and up, under the cash or the share measure."""
        model, horizon = self.model, self.horizon
        deviation = market.deviation(model, horizon)
        if self.is_heston:
            deviation = max(deviation, math.sqrt(self.variances[-1] * horizon) / 3)
        elif "volatilities" in model or "values" in model.get("surface", {}):
            deviation = np.max(model.get("volatilities") or model["surface"]["values"]) * math.sqrt(horizon)
        reach = REACH * deviation + deviation**2 / 2 + max(abs(market.carry(model, time)) for time in self.dates)
        reach += abs(market.quanto_drag(model)) * deviation * math.sqrt(horizon)
        for jump in model.get("jumps", []):
            count = jump["intensity"] * horizon * max(1 + market.mean_jump(jump), 1)
            most = count + REACH * math.sqrt(count) / 2 + 3
            reach += most * (abs(jump["log_mean"]) + jump["log_std"] ** 2) + 5 * jump["log_std"] * math.sqrt(most)
        paid = sum(market.dividends(model).values()) / model["spot"]
        # CEV and cash dividends can take the spot to 0. Below e⁻¹² of the spot every value is as good as linear.
        falls_far = paid or model.get("surface", {}).get("type") == "cev"
        return min(reach * (3 if falls_far else 1) + 3 * paid, 12), min(reach, 25)

    def _spots(self, levels):
        """Equal steps in a sum of inverse sinh stretches (Tavella and Randall, 2000), and a node at 0."""
        model, (down, up) = self.model, self._reach()
        today, anchors = math.log(model["spot"]), np.log(levels)
        whole = market.deviation(model, self.horizon)
        soon = min(market.deviation(model, self.dates[1]), whole)
        if "volatilities" in model:
            soon *= min(model["volatilities"]) / np.mean(model["volatilities"])
        centres = [(today, soon), (today + market.carry(model, self.horizon) / 2, whole)]
        centres += [(anchor, whole / 3) for anchor in anchors]
        ends = np.unique([min([today, *anchors]) - down, *anchors, max([today, *anchors]) + up])
        # The stretch is inverted on a table far finer than any mesh.
        table = np.unique([centre + width * np.sinh(np.linspace(-14, 14, 8_001)) for centre, width in centres])

        def stretch(logs):
            return sum(np.arcsinh((logs - centre) / width) for centre, width in centres)

        marks = stretch(ends)
        step = (marks[-1] - marks[0]) / (HESTON_SPOT_STEPS if self.is_heston else self._spot_steps)
        pieces = [np.linspace(a, b, math.ceil((b - a) / step) * self.split + 1)[1:] for a, b in pairwise(marks)]
        spots = np.exp(np.interp(np.concatenate([marks[:1], *pieces]), stretch(table), table))
        for level in levels:
            spots[np.abs(spots - level).argmin()] = level
        return np.concatenate([[0.0], spots])

    @cached_property
    def variances(self):
        """Crowded at 0 (in 't Hout and Foulon, 2010), and out to where the gamma tail is e⁻²⁰ under either measure."""
        v0, kappa, theta, xi, rho = (self.model[name] for name in ("v0", "kappa", "theta", "xi", "rho"))
        pull = max(kappa - max(rho, 0) * xi, kappa / 10)
        tail = xi**2 * -math.expm1(-pull * self.horizon) / (2 * pull)
        top, width = (math.sqrt(1.5 * max(v0, theta)) + math.sqrt(20 * tail)) ** 2, min(v0, theta) / 4
        if market.quanto_drag(self.model):  # its drift has the variance's root, which is steepest at 0
            width /= 100
        return width * np.sinh(np.linspace(0, math.asinh(top / width), HESTON_VARIANCE_STEPS * self.split + 1))

    def times(self, start, end):
        """From `end` back to `start`, in steps that are shortest just after what happened at `end`."""
        model = self.model
        events = sum(jump["intensity"] * max(1 + market.mean_jump(jump), 1) for jump in model.get("jumps", []))
        events += max(map(sum, model.get("switch_rates", [[0]])))
        share = (HESTON_TIME_STEPS if self.is_heston else TIME_STEPS) * ((end - start) / self.horizon) ** 0.75
        # What happens soon after today is not smoothed by the time it is read, and shapes the Greeks.
        least = LEAST_TIME_STEPS * (2 if start == 0 else 1)
        count = math.ceil(max(share, least, STEPS_PER_EVENT * events * (end - start))) * self.split
        return end - (end - start) * np.linspace(0, 1, count + 1) ** 2

    def above(self, level):
        """The share of each node's cell above `level`, which keeps a step of second order (Pooley et al., 2003)."""
        edges = np.concatenate([[0.0], (self.spots[1:] + self.spots[:-1]) / 2, self.spots[-1:]])
        return np.clip((edges[1:] - level) / np.diff(edges), 0.0, 1.0)


def jump_matrix(spots, jumps, proportional_below, proportional_above):
    """[from, to]: intensity × the exact mean after a jump of a value that is linear between the nodes.

    Beyond each end the value is constant, or proportional to the spot.
    """
    matrix, safe = np.zeros((spots.size, spots.size)), np.maximum(spots, 1e-200)
    for jump in jumps:
        z = (np.log(safe) - np.log(safe)[:, None] - jump["log_mean"]) / jump["log_std"]
        chance = ndtr(z)
        mean = (spots * (1 + market.mean_jump(jump)))[:, None]
        partial_mean = mean * ndtr(z - jump["log_std"])
        in_cell = np.diff(chance)
        to_upper = np.clip((np.diff(partial_mean) - spots[:-1] * in_cell) / np.diff(spots), 0.0, in_cell)
        weights = np.zeros_like(matrix)
        weights[:, 1:] += to_upper
        weights[:, :-1] += in_cell - to_upper
        weights[:, 0] += partial_mean[:, 0] / spots[0] if proportional_below else chance[:, 0]
        beyond = mean[:, 0] * ndtr(jump["log_std"] - z[:, -1]) / spots[-1] if proportional_above else ndtr(-z[:, -1])
        weights[:, -1] += beyond
        matrix += jump["intensity"] * weights
    # Subnormal numbers would slow every product.
    return np.where(matrix > 1e-100, matrix, 0.0)
