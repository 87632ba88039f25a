"""Contracts with dates on the best or worst of two lognormal assets, by Fourier convolution (Lord et al., 2008)."""

import json
import math
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.special import ndtr

from tests.validation import market, notes
from tests.validation.several_assets import covariance_of, log_forward

# Nodes for each asset at level 0, and the deviations that they span on either side: what wraps round is then e⁻¹⁸.
NODES, REACH = 80, 6
# Steps and kinks are blurred by a normal of this many cells. That is an error of second order which extrapolates,
# where the sharp step's would depend on its place between two nodes.
BLUR = 0.6


def _positive_part(values):
    """Bachelier's formula, over the blur."""
    width = BLUR * np.hypot(*np.gradient(values)) + 1e-100
    z = np.clip(values / width, -30, 30)
    return values * ndtr(z) + width * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _rule(contract, date, logs, cells):
    """The layers at expiry, and what turns the layers just after a date into those just before."""
    is_worst = contract["underlying"]["type"] == "min"
    gap = _positive_part(logs[0] - logs[1])
    level = np.exp(logs[0] - gap if is_worst else logs[1] + gap)

    def above(threshold):
        first, second = (ndtr((x - math.log(threshold)) / (BLUR * cell)) for x, cell in zip(logs, cells, strict=True))
        return first * second if is_worst else first + second - first * second

    if contract["type"] == "note":
        before = partial(notes.just_before, contract, date, level, above, _positive_part)
        return before(None) if date == contract["expiry"] else None, before
    if contract["type"] == "autocallable":
        called, earned, safe = (above(contract[name]) for name in ("call_level", "coupon_barrier", "knock_in"))
        coupon, memory = contract["coupon"], contract.get("memory", False)

        def observe(held):
            owed = earned * coupon + (1 - earned) * held[-1] * memory
            return np.array([called + (1 - called) * held[0] + owed, owed][: 1 + memory])

        repaid = safe + (1 - safe) * np.minimum(level / contract["strike"], 1.0)
        return observe(np.array([repaid, 0 * repaid])), observe
    gain = market.sign(contract) * (level - contract["strike"])
    return _positive_part(gain)[None], lambda held: held + _positive_part(gain - held[0])


def pricer(contract, model, level):
    """The nodes move with the forwards' logs, which keeps them few however large the carry."""
    expiry, count = contract["expiry"], NODES * 2**level
    weights = np.log(contract["underlying"].get("weights", [1.0, 1.0]))
    deviations = np.sqrt(np.diag(covariance_of(model, 0.0, expiry)))
    cells = 2 * (REACH * deviations + deviations**2) / count
    offsets = np.meshgrid(*(cell * (np.arange(count) - count // 2) for cell in cells), indexing="ij", sparse=True)
    u, v = 2 * math.pi * fft.fftfreq(count, cells[0])[:, None], 2 * math.pi * fft.rfftfreq(count, cells[1])
    schedule = market.dates(contract.get("observation_dates") or contract["exercise_dates"], expiry)
    dates = sorted({*schedule, expiry})

    def log_forwards(model, start, end):
        return np.array([log_forward(model, asset, start, end) for asset in model["assets"]])

    centres = {date: log_forwards(model, 0.0, date) for date in dates}
    rules = {
        date: _rule(
            contract, date, [x + centre for x, centre in zip(offsets, centres[date] + weights, strict=True)], cells
        )
        for date in dates
    }

    def kernel(model, start, end, mean):
        covariance = covariance_of(model, start, end)
        drift = mean - np.diag(covariance) / 2
        spread = covariance[0, 0] * u * u / 2 + covariance[0, 1] * u * v + covariance[1, 1] * v * v / 2
        return (
            market.discount(model, end, start) * np.exp(-spread) * np.exp(1j * drift[0] * u) * np.exp(1j * drift[1] * v)
        )

    @cache
    def at_first_date(text):
        model, values = json.loads(text), rules[expiry][0]
        for end, start in pairwise(reversed(dates)):
            mean = centres[start] + log_forwards(model, start, end) - centres[end]
            values = rules[start][1](fft.irfft2(fft.rfft2(values) * kernel(model, start, end, mean)))
        return fft.rfft2(contract.get("notional", 1.0) * (values[0] + contract.get("missed_coupons", 0) * values[-1]))

    def price(model, today=0.0):
        # From the first date on, today's spots play no part.
        later = at_first_date(json.dumps(model | {"assets": [asset | {"spot": 1.0} for asset in model["assets"]]}))
        mean = log_forwards(model, today, dates[0]) - centres[dates[0]]
        return fft.irfft2(later * kernel(model, today, dates[0], mean))[count // 2, count // 2]

    return price
