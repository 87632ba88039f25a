"""Warnings for quotes whose strikes were probably meant as something else, such as deltas or percentages."""

from collections.abc import Iterator

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.market.quotes import QuotedMarket

# A market always has a quote within this many deviations of the forward.
_FAR = 3.0
# Quotes by delta reach from about the 25 call to the 25 put at least, so the largest is this many times the smallest.
_SPAN_OF_DELTAS = 2.99
# No market's last expiry has its lowest strike this many deviations out if it has only a few strikes.
_FAR_WING = 4.5


def _look_like_deltas(strikes: Vector) -> bool:
    """Return whether the strikes mirror about a half, as the deltas of calls and puts that a market quotes do."""
    is_mirrored = any(np.allclose(strikes + strikes[::-1], whole) for whole in (1, 100))
    return is_mirrored and strikes[-1] >= _SPAN_OF_DELTAS * strikes[0]


def _look_like_percentages(strikes: Vector) -> bool:
    return any(whole in strikes[1:-1] for whole in (1, 100))


def strike_notices(market: QuotedMarket) -> Iterator[Notice]:
    if not (smiles := market.quotes.smiles):
        return
    last, (field, levels) = smiles[-1], market.quotes.sent_levels
    levels, moneyness = np.sort(levels), market.moneyness(last)
    misses_the_spot = not min(smile.strikes[0] for smile in smiles) <= market.spot <= last.strikes[-1]
    is_one_sided = misses_the_spot and moneyness[0] * moneyness[-1] > 0
    has_far_wing = not last.listing and abs(moneyness / last.deviations).max() > _FAR_WING
    if field != "deltas" and _look_like_deltas(levels) and (is_one_sided or has_far_wing):
        mend = f"If they are, rename `{field}` to `deltas`, and write those of calls as decimals."
        yield Notice("far_strikes", f"The `{field}` look like deltas, but are not read as such. {mend}")
    elif field == "strikes" and _look_like_percentages(levels) and is_one_sided:
        finding = f"The strikes look like shares of the spot, but are read in its units, and miss {market.spot:g}."
        yield Notice(
            "far_strikes", f"{finding} If they are shares, send them as `moneyness`, in decimals: 0.9 for 90%."
        )
    elif (nearest := min(market.distances)) > _FAR:
        finding = f"Every strike is {nearest:.0f} or more deviations from its forward, so the fit is a guess there."
        mend = "Give `strikes` in the units of the spot, and `moneyness` in decimals: 0.9 for 90%."
        yield Notice("far_strikes", f"{finding} {mend}")
