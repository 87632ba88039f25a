"""From a chain to its quotes, whose report has its forwards."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.errors import Notice, RequestError, refuse
from pricing.jit import compile_kernels
from pricing.market import curves
from pricing.market.chain.options import Options, Reason, usable_options
from pricing.market.chain.parity import ImpliedForward, implied_forward
from pricing.market.chain.premiums import exercise_premiums
from pricing.market.chain.schema import Chain
from pricing.market.chain.smiles import ListedSmile, listed_smile
from pricing.market.curves import Curve
from pricing.market.forwards import ForwardCurve, Forwards
from pricing.market.local_fit import Fit, fit_to
from pricing.market.quick_fit import quick_fit_to
from pricing.market.quotes import MOST_EXPIRIES, QuotedMarket, QuoteListing
from pricing.market.surfaces import ChainReport, ListedGrid
from pricing.market.volatility_table import VolatilityTable

# Premiums depend on the forwards and the volatilities, which depend on them, so they are found in rounds. An expiry is
# settled when the model prices its American options this near to where it was asked to: a share of their half-spreads,
# plus a share of their premiums that finite differences cannot improve on.
_MOST_ROUNDS, _SETTLED_SPREADS, _SETTLED_PREMIUMS = 10, 0.25, 0.003
# A round leaves up to about two thirds of the error. No step takes it to leave more than this share.
_SLOWEST = 0.85
# A premium is in doubt by this share of itself, since its true model is not known.
_PREMIUM_DOUBT = 0.05


@dataclass(frozen=True)
class _Reader:
    chain: Chain
    curve: ForwardCurve
    rate: Curve
    """At which the options are discounted."""
    implies_forwards: bool
    unusable: Counter[Reason]
    _smiles: dict[object, ListedSmile] = field(default_factory=dict)
    """Those of expiries that have settled come again in every round."""

    def _discount(self, expiry: float) -> float:
        return math.exp(-curves.integral(self.rate, np.array([expiry]))[0])

    def _by_parity(self, options: Options) -> dict[float, ImpliedForward]:
        found = {time: implied_forward(options.take(part), self._discount(time)) for time, part in options.by_expiry()}
        return {time: forward for time, forward in found.items() if forward}

    def _forwards(self, by_parity: dict[float, ImpliedForward]) -> Forwards:
        if not by_parity:
            found = "No strike has a price for both its call and its put, so put-call parity gives no forward."
            raise refuse("/options", f"{found} Send both sides, or give the asset `forwards` or a `dividend_yield`.")
        return Forwards.model_construct(times=tuple(by_parity), values=tuple(f.value for f in by_parity.values()))

    def _disagreements(self, by_parity: dict[float, ImpliedForward]) -> Iterator[Notice]:
        given = np.exp(self.curve.log_forwards(np.array(list(by_parity))))
        gaps = [
            abs(value - implied.value) / implied.doubt for value, implied in zip(given, by_parity.values(), strict=True)
        ]
        if max(gaps, default=0.0) > 1:
            time, implied = list(by_parity.items())[worst := int(np.argmax(gaps))]
            found = f"For {self.chain.name_of(time)} the asset has a forward of {given[worst]:.6g}, and put-call parity"
            effect = f"gives {implied.value:.6g}. So options in the money are priced outside their spreads."
            mend = "Check the spot and `exercise`, or send no yield, dividends or forwards."
            yield Notice("forwards_disagree", f"{found} {effect} {mend}")

    def _smile(self, options: Options, forward: float) -> ListedSmile:
        time = float(options.expiries[0])
        key = time, f"{forward:.12e}", options.prices.tobytes()
        if key not in self._smiles:
            # An American between the spot and the forward may be exercised at once, and then tells no volatility.
            money = self.curve.spot if self.chain.exercise == "american" else forward
            self._smiles[key] = listed_smile(options, forward, money, self._discount(time))
        return self._smiles[key]

    def market(self, options: Options, premiums: Vector) -> tuple[QuotedMarket, ListedGrid]:
        """That of the options once these premiums for early exercise are taken off their prices."""
        european, dropped = replace(options, prices=options.prices - premiums), self.unusable.copy()
        doubts = np.hypot(options.half_spreads, _PREMIUM_DOUBT * premiums)
        by_parity, curve, forwards = self._by_parity(replace(european, half_spreads=doubts)), self.curve, None
        if self.implies_forwards:
            curve = _with_forwards(curve, forwards := self._forwards(by_parity))
        smiles = {}
        for time, part in european.by_expiry():
            if curve.spots_left(np.array([time]))[0] <= 0:
                detail = "The cash dividends up to this expiry are worth more than the spot. Check their amounts."
                raise refuse(f"/options/{european.rows[part][0]}/expiry", detail)
            forward = math.exp(curve.log_forwards(np.array([time]))[0])
            dropped += (smile := self._smile(european.take(part), forward)).dropped
            if smile.rows.size:
                smiles[time] = smile
        _require_some(len(smiles), dropped)
        notices = () if forwards else tuple(self._disagreements(by_parity))
        quotes = ListedGrid.model_construct(
            type="implied",
            times=tuple(smiles),
            strikes=tuple(tuple(smile.strikes.tolist()) for smile in smiles.values()),
            values=tuple(tuple(smile.volatilities[1].tolist()) for smile in smiles.values()),
            listings=tuple(
                QuoteListing(
                    self.chain.name_of(time), smile.rows, np.diff(smile.volatilities, axis=0), smile.has_spread
                )
                for time, smile in smiles.items()
            ),
            report=ChainReport(tuple((+dropped).items()), forwards, notices),
        )
        return QuotedMarket(curve.spot, curve.rate, curve.dividend_yield, curve.dividends, quotes), quotes


def _with_forwards(curve: ForwardCurve, forwards: Forwards) -> ForwardCurve:
    try:
        return replace(curve, dividend_yield=curve.yield_for(forwards))
    except ValueError:
        found = f"Put-call parity gives a first forward of {forwards.values[0]:.6g}, which is far from the spot."
        raise refuse("/options", f"{found} Give the spot, the strikes and the prices in the same units.") from None


def _require_some(count: int, dropped: Counter[Reason]) -> None:
    if not count:
        reasons = ", ".join(f"{rows:,} {reason}" for reason, rows in (+dropped).items())
        mends: dict[Reason, str] = {"crossed": "that bids and asks are not swapped", "expired": "`valuation_date`"}
        mend = f"Check {mends.get(dropped.most_common(1)[0][0], 'that there are prices, for one unit of the asset')}."
        raise refuse("/options", f"No row can be used ({reasons}). {mend}")


def _fitted(market: QuotedMarket, near: Fit | None) -> Fit:
    is_near = near is not None and len(near.rows) == len(market.quotes.smiles)
    fit = quick_fit_to(market, near) if near and is_near else fit_to(market, None)
    fit.check(market)
    return fit


def _next_premiums(tried: Matrix, found: Matrix, weights: Vector) -> Vector:
    """From the last two rounds [round, option], by a secant step (Anderson, 1965).

    A premium that is too low makes the forward too low for puts, which then raises the premium by only a share of what
    is missing. So plain rounds would creep up on the answer.
    """
    before, after = weights * (found - tried)
    further = after @ (before - after) / ((before - after) @ (before - after) + 1e-300)
    return np.maximum(found[1] + np.clip(further, -1, _SLOWEST / (1 - _SLOWEST)) * (found[1] - found[0]), 0.0)


def _without_early_exercise(reader: _Reader, options: Options) -> ListedGrid:
    # [the round before | this one, option]: the premiums that are taken off, and those that the fit then gives.
    tried, found = np.zeros((2, 2, options.rows.size))
    unsettled, fit = dict(options.by_expiry()), None
    for done in range(_MOST_ROUNDS):
        market, quotes = reader.market(options, tried[1])
        table = VolatilityTable.of_fit(fit := _fitted(market, fit))
        is_used = np.isin(options.rows, np.concatenate([listing.rows for listing in quotes.listings]))
        for time, part in list(unsettled.items()):
            found[:, part] = found[1, part].copy(), exercise_premiums(options.take(part), market, reader.rate, table)
            weights = is_used[part] / (
                _SETTLED_SPREADS * options.half_spreads[part] + _SETTLED_PREMIUMS * found[1, part]
            )
            if np.all(weights * abs(found[1, part] - tried[1, part]) <= 1):
                del unsettled[time]
            following = _next_premiums(tried[:, part], found[:, part], weights) if done else found[1, part]
            tried[:, part] = tried[1, part].copy(), following
        if not unsettled:
            return reader.market(options, tried[1])[1]
    assert quotes.report is not None
    what = f"The value of early exercise has not settled for {reader.chain.name_of(min(unsettled))}."
    notice = Notice("poor_fit", f"{what} Its forward and its volatilities may be off. Give the asset `forwards`.")
    return quotes.with_fields(report=quotes.report._replace(notices=(*quotes.report.notices, notice)))


def _read(chain: Chain, curve: ForwardCurve, rate: Curve, implies_forwards: bool) -> ListedGrid:
    options, unusable = usable_options(chain)
    if is_american := chain.exercise == "american":
        # One that is bid no higher than exercise pays only bounds the forward and the volatility.
        is_held = options.prices - options.half_spreads > options.signs * (curve.spot - options.strikes)
        options, unusable["in_the_money"] = options.take(is_held), int((~is_held).sum())
    _require_some(options.rows.size, unusable)
    if np.unique(options.expiries).size > MOST_EXPIRIES:
        raise refuse("/options", f"A chain may have {MOST_EXPIRIES:,} expiries. Give each as a date, or send fewer.")
    reader = _Reader(chain, curve, rate, implies_forwards, unusable)
    return _without_early_exercise(reader, options) if is_american else reader.market(options, 0 * options.prices)[1]


def read_chain(chain: Chain, curve: ForwardCurve, rate: Curve, implies_forwards: bool) -> ListedGrid:
    """The options are discounted at the `rate`.

    A chain that cannot be used gives a grid with no quotes and with its `faults`. They are raised as those of a fit
    are, so that a book loses only the trades on that asset.
    """
    compile_kernels()
    try:
        return _read(chain, curve, rate, implies_forwards)
    except RequestError as error:
        nothing: dict[str, Any] = {"times": (1.0,), "strikes": ((curve.spot,),), "values": ((None,),)}
        return ListedGrid.model_construct(type="implied", report=ChainReport((), None, (), error.errors), **nothing)
