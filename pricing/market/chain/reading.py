"""Reading a chain into quotes, with a report that holds the forwards which the chain implies."""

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

# Premiums depend on the forwards and the volatilities, which depend on the premiums, so all are found in rounds. An
# expiry is settled when the model's premiums are this near to those that were taken off its prices: a share of the
# options' half-spreads, plus a share of their premiums that finite differences cannot improve on.
_MOST_ROUNDS, _SETTLED_SPREADS, _SETTLED_PREMIUMS = 10, 0.25, 0.003
# A round leaves up to about two thirds of the error. The secant step never assumes that more than this share is left.
_SLOWEST = 0.85
# A premium is in doubt by this share of itself, since its true model is not known.
_PREMIUM_DOUBT = 0.05


@dataclass(frozen=True)
class _Reader:
    chain: Chain
    curve: ForwardCurve
    rate: Curve
    """The rate at which the options are discounted."""
    implies_forwards: bool
    unusable: Counter[Reason]
    _smiles: dict[object, ListedSmile] = field(default_factory=dict)
    """A cache of smiles, since an expiry that has settled has the same prices again in every round."""

    def _discount(self, expiry: float) -> float:
        return math.exp(-curves.integral(self.rate, np.array([expiry]))[0])

    def _parity_forwards(self, options: Options) -> dict[float, ImpliedForward]:
        forwards = {
            time: implied_forward(options.take(part), self._discount(time)) for time, part in options.by_expiry()
        }
        return {time: forward for time, forward in forwards.items() if forward}

    def _forwards(self, parity_forwards: dict[float, ImpliedForward]) -> Forwards:
        if not parity_forwards:
            fault = "No strike has a price for both its call and its put, so put-call parity gives no forward."
            raise refuse("/options", f"{fault} Send both sides, or give the asset `forwards` or a `dividend_yield`.")
        return Forwards.model_construct(
            times=tuple(parity_forwards), values=tuple(f.value for f in parity_forwards.values())
        )

    def _disagreements(self, parity_forwards: dict[float, ImpliedForward]) -> Iterator[Notice]:
        """Warn if the asset's given forwards differ from those of put-call parity by more than the spreads allow."""
        given = np.exp(self.curve.log_forwards(np.array(list(parity_forwards))))
        gaps = [
            abs(value - implied.value) / implied.doubt
            for value, implied in zip(given, parity_forwards.values(), strict=True)
        ]
        if max(gaps, default=0.0) > 1:
            time, implied = list(parity_forwards.items())[worst := int(np.argmax(gaps))]
            finding = (
                f"For {self.chain.name_of(time)} the asset has a forward of {given[worst]:.6g}, and put-call parity"
            )
            effect = f"gives {implied.value:.6g}. So options in the money are priced outside their spreads."
            mend = "Check the spot and `exercise`, or send no yield, dividends or forwards."
            yield Notice("forwards_disagree", f"{finding} {effect} {mend}")

    def _smile(self, options: Options, forward: float) -> ListedSmile:
        time = float(options.expiries[0])
        key = time, f"{forward:.12e}", options.prices.tobytes()
        if key not in self._smiles:
            # An American struck between the spot and the forward may be exercised at once, and then its price implies
            # no volatility.
            money = self.curve.spot if self.chain.exercise == "american" else forward
            self._smiles[key] = listed_smile(options, forward, money, self._discount(time))
        return self._smiles[key]

    def market(self, options: Options, premiums: Vector) -> tuple[QuotedMarket, ListedGrid]:
        """Return the options' market and quotes, once these premiums for early exercise are taken off their prices."""
        european, dropped = replace(options, prices=options.prices - premiums), self.unusable.copy()
        doubts = np.hypot(options.half_spreads, _PREMIUM_DOUBT * premiums)
        parity_forwards, curve, forwards = (
            self._parity_forwards(replace(european, half_spreads=doubts)),
            self.curve,
            None,
        )
        if self.implies_forwards:
            curve = _with_forwards(curve, forwards := self._forwards(parity_forwards))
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
        notices = () if forwards else tuple(self._disagreements(parity_forwards))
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
        fault = f"Put-call parity gives a first forward of {forwards.values[0]:.6g}, which is far from the spot."
        raise refuse("/options", f"{fault} Give the spot, the strikes and the prices in the same units.") from None


def _require_some(count: int, dropped: Counter[Reason]) -> None:
    if not count:
        reasons = ", ".join(f"{rows:,} {reason}" for reason, rows in (+dropped).items())
        mends: dict[Reason, str] = {"crossed": "that bids and asks are not swapped", "expired": "`valuation_date`"}
        mend = f"Check {mends.get(dropped.most_common(1)[0][0], 'that there are prices, for one unit of the asset')}."
        raise refuse("/options", f"No row can be used ({reasons}). {mend}")


def _fitted(market: QuotedMarket, near: Fit | None) -> Fit:
    """Return a checked fit to the market. It is a quick fit from `near` if that has as many expiries."""
    is_near = near is not None and len(near.rows) == len(market.quotes.smiles)
    fit = quick_fit_to(market, near) if near and is_near else fit_to(market, None)
    fit.check(market)
    return fit


def _next_premiums(tried: Matrix, computed: Matrix, weights: Vector) -> Vector:
    """Return the premiums to try next, by a secant step from the last two rounds [round, option] (Anderson, 1965).

    A premium that is too low makes the forward too low for puts, which then raises the premium by only a share of what
    is missing. So plain rounds would creep up on the answer.
    """
    before, after = weights * (computed - tried)
    further = after @ (before - after) / ((before - after) @ (before - after) + 1e-300)
    return np.maximum(computed[1] + np.clip(further, -1, _SLOWEST / (1 - _SLOWEST)) * (computed[1] - computed[0]), 0.0)


def _without_early_exercise(reader: _Reader, options: Options) -> ListedGrid:
    """Return the quotes of American options, by rounds that take premiums off the prices, fit, and price them again."""
    # [the round before | this one, option]: the premiums that are taken off, and those that the fit then gives.
    tried, computed = np.zeros((2, 2, options.rows.size))
    unsettled, fit = dict(options.by_expiry()), None
    for done in range(_MOST_ROUNDS):
        market, quotes = reader.market(options, tried[1])
        table = VolatilityTable.of_fit(fit := _fitted(market, fit))
        is_used = np.isin(options.rows, np.concatenate([listing.rows for listing in quotes.listings]))
        for time, part in list(unsettled.items()):
            computed[:, part] = (
                computed[1, part].copy(),
                exercise_premiums(options.take(part), market, reader.rate, table),
            )
            weights = is_used[part] / (
                _SETTLED_SPREADS * options.half_spreads[part] + _SETTLED_PREMIUMS * computed[1, part]
            )
            if np.all(weights * abs(computed[1, part] - tried[1, part]) <= 1):
                del unsettled[time]
            following = _next_premiums(tried[:, part], computed[:, part], weights) if done else computed[1, part]
            tried[:, part] = tried[1, part].copy(), following
        if not unsettled:
            return reader.market(options, tried[1])[1]
    assert quotes.report is not None
    finding = f"The value of early exercise has not settled for {reader.chain.name_of(min(unsettled))}."
    notice = Notice("poor_fit", f"{finding} Its forward and its volatilities may be off. Give the asset `forwards`.")
    return quotes.with_fields(report=quotes.report._replace(notices=(*quotes.report.notices, notice)))


def _read(chain: Chain, curve: ForwardCurve, rate: Curve, implies_forwards: bool) -> ListedGrid:
    options, unusable = usable_options(chain)
    if is_american := chain.exercise == "american":
        # An option that is bid no higher than exercise pays only bounds the forward and the volatility.
        is_held = options.prices - options.half_spreads > options.signs * (curve.spot - options.strikes)
        options, unusable["in_the_money"] = options.take(is_held), int((~is_held).sum())
    _require_some(options.rows.size, unusable)
    if np.unique(options.expiries).size > MOST_EXPIRIES:
        raise refuse("/options", f"A chain may have {MOST_EXPIRIES:,} expiries. Give each as a date, or send fewer.")
    reader = _Reader(chain, curve, rate, implies_forwards, unusable)
    return _without_early_exercise(reader, options) if is_american else reader.market(options, 0 * options.prices)[1]


def read_chain(chain: Chain, curve: ForwardCurve, rate: Curve, implies_forwards: bool) -> ListedGrid:
    """Return the quotes that a chain's options imply when they are discounted at the `rate`.

    A chain that cannot be used gives a grid with no quotes and with its `faults`. They are raised as a fit's faults
    are, so that a book loses only the trades on that asset.
    """
    compile_kernels()
    try:
        return _read(chain, curve, rate, implies_forwards)
    except RequestError as error:
        no_quotes: dict[str, Any] = {"times": (1.0,), "strikes": ((curve.spot,),), "values": ((None,),)}
        return ListedGrid.model_construct(type="implied", report=ChainReport((), None, (), error.errors), **no_quotes)
