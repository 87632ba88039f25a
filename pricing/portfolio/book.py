"""Reading a portfolio's trades one by one, and finding the distinct holdings among them."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, cast

from pricing.errors import Fault, Notice, RequestError, refuse
from pricing.limits import MAX_ASSETS
from pricing.market.dates import ROUNDED_TIME, Dated
from pricing.models.base import Model
from pricing.models.multi_asset import MultiAsset
from pricing.portfolio.causes import aligned
from pricing.portfolio.holding import BookRisk, Holding
from pricing.portfolio.market import AssetMap, names_of, places_of, selected
from pricing.portfolio.scenarios import Moves, check_scenarios
from pricing.portfolio.schema import PortfolioRequest, Trade
from pricing.request import PriceRequest
from pricing.schema import validate

# Once a book has had this many faults, each later bad trade reports only its first, since most faults repeat.
_MOST_FAULTS_IN_FULL = 1_000


@dataclass(frozen=True)
class Position:
    """One trade as it was sent, and the holding that it is part of."""

    id: str | int
    place: int
    holding: int | RequestError
    """An index into `Book.holdings`, or why there is none."""
    inherited: tuple[str, ...] = ()
    """The pointers of the fields that the trade takes from the top of the portfolio."""

    def locate(self, error: RequestError) -> RequestError:
        """Return the error with pointers into the portfolio: into the trade, or to the top for inherited fields."""

        def prefix(fault: Fault) -> str:
            return "" if fault.pointer.startswith(self.inherited) else f"/trades/{self.place}"

        return RequestError(*(Fault(prefix(fault) + fault.pointer, fault.detail) for fault in error.errors))


class _Markets:
    """A book's markets.

    Equal models become one object, and so do equal parts of a model. Each is then prepared, and sent, only once.
    """

    def __init__(self, top: Any, keeps_correlations: bool) -> None:
        self.models, self._numbers, self._keeps_correlations = [top], {top: 0}, keeps_correlations
        self._names, self._parts = dict[int, dict[str, int]](), dict[Any, tuple[Any, AssetMap]]()

    def named(self, number: int) -> dict[str, int]:
        if number not in self._names:
            self._names[number] = {name: at for at, name in enumerate(names_of(self.models[number])) if name}
        return self._names[number]

    def part_for(self, trade: Trade) -> tuple[Any, AssetMap]:
        """Return the model of the trade's assets and of their quantos' exchange rates, and its map into the market."""
        number = 0 if trade.model is None else self._numbers.setdefault(trade.model, len(self.models))
        self.models += [trade.model] * (number == len(self.models))
        if (market := self.models[number]) is None:
            raise refuse("/model", "There is none, here or at the top of the portfolio. Add one.")
        if (key := (number, trade.assets)) not in self._parts:
            count = len(names_of(market))
            places = places_of(trade.assets, self.named(number)) if trade.assets else tuple(range(count))
            exchange_rates = market.exchange_rates if isinstance(market, Model) else {}
            places = tuple(
                dict.fromkeys([*places, *(exchange_rates[place] for place in places if place in exchange_rates)])
            )
            if len(places) > MAX_ASSETS:
                raise refuse("/assets", f"Required, as the model has over {MAX_ASSETS}. List those that it is on.")
            has_matrix = self._keeps_correlations and isinstance(market, MultiAsset)
            self._parts[key] = (
                selected(market, places),
                AssetMap(number, places, market.correlation_matrix if has_matrix else None),
            )
        return self._parts[key]


@dataclass
class Book:
    portfolio: PortfolioRequest
    """The request without its trades and its scenarios' `shifts`, which the other fields hold as they were read."""
    book_risk: BookRisk
    markets: list[Any]
    """The top model, or None, followed by the models that trades bring themselves."""
    positions: list[Position] = field(default_factory=list)
    holdings: list[Holding] = field(default_factory=list)
    as_sent: list[Holding] = field(default_factory=list)
    """For a P&L explain: a holding for each position that can have a part in it, expired or not.

    Each `index` is the position's place in the book. The contracts have not yet read any fixings.
    """

    @classmethod
    def of(cls, portfolio: PortfolioRequest) -> "Book":
        tail = max((portfolio.rank_of(level) for level in portfolio.value_at_risk), default=0)
        slim = portfolio.with_fields(
            trades=(), scenarios=tuple(scenario.with_fields(shifts={}) for scenario in portfolio.scenarios)
        )
        read = [_read(sent, portfolio.conventions) for sent in portfolio.trades]
        trades = [trade for trade in read if isinstance(trade, Trade)]
        moves = replace(Moves.of(portfolio, [portfolio.model, *(trade.model for trade in trades)]), tail=tail)
        markets = _Markets(portfolio.model, any(moves.correlations))
        inputs = portfolio.inputs([trade.contract.movable_terms() for trade in trades if portfolio.sensitivities])
        book, defaults = (
            cls(slim, BookRisk(moves, inputs, len(portfolio.trades)), markets.models),
            _Defaults.of(portfolio, trades),
        )
        book._add_positions(portfolio, read, markets, defaults)
        if portfolio.previous:
            aligned(*portfolio.previous_market(), cast(Model, portfolio.model), portfolio)  # Only to check the models.
            book._add_as_sent(portfolio, read, markets, defaults)
        # A scenario may name an asset in the model of a trade that could not be read, so the check is then skipped.
        if not any(
            isinstance(trade, RequestError) and isinstance(sent, dict) and "model" in sent
            for trade, sent in zip(read, portfolio.trades, strict=True)
        ):
            _check_scenarios(portfolio, markets)
        return book

    def _add_positions(
        self,
        portfolio: PortfolioRequest,
        read: Sequence[Trade | RequestError],
        markets: _Markets,
        defaults: "_Defaults",
    ) -> None:
        """Add a position for each trade, and a holding for each distinct request among them."""
        indices_by_terms, faults = dict[Any, int](), 0
        for place, (sent, trade) in enumerate(zip(portfolio.trades, read, strict=True)):
            inherited = _inherited(trade) if isinstance(trade, Trade) else ()
            try:
                if isinstance(trade, RequestError):
                    raise trade
                model, asset_map = markets.part_for(trade)
                request = _checked(defaults.request_for(trade, model), asset_map)
            except RequestError as error:
                faults += len(error.errors)
                reported = error.errors if faults <= _MOST_FAULTS_IN_FULL else error.errors[:1]
                # A trade that has no model at all is itself at fault.
                inherited = inherited if portfolio.model else ()
                self.positions.append(Position(_readable_id(sent, place), place, RequestError(*reported), inherited))
                continue
            terms = (
                request.contract,
                request.calendar,
                asset_map.market,
                asset_map.places,
                request.method,
                request.greeks,
            )
            index = indices_by_terms.setdefault(terms, len(indices_by_terms))
            self.holdings += [Holding(index, request, asset_map, 0.0)] * (index == len(self.holdings))
            self.holdings[index] = replace(
                self.holdings[index], quantity=self.holdings[index].quantity + trade.quantity
            )
            self.positions.append(Position(place if trade.id is None else trade.id, place, index, inherited))

    def _add_as_sent(
        self,
        portfolio: PortfolioRequest,
        read: Sequence[Trade | RequestError],
        markets: _Markets,
        defaults: "_Defaults",
    ) -> None:
        since = _Since.model_construct(**portfolio.conventions.fields(), years=portfolio.years_since_previous)
        for place, (sent, trade) in enumerate(zip(portfolio.trades, read, strict=True)):
            if isinstance(trade := _read(sent, since) if isinstance(trade, RequestError) else trade, RequestError):
                continue
            with suppress(RequestError):
                model, asset_map = markets.part_for(trade)
                self.as_sent += [Holding(place, defaults.request_for(trade, model), asset_map, trade.quantity)] * (
                    not asset_map.market
                )


class _Since(Dated):
    """The conventions of a book, for reading trades that have expired in the last so many `years`."""

    years: float

    @property
    def earliest_expiry(self) -> float:
        return -self.years - ROUNDED_TIME


def _inherited(trade: Trade) -> tuple[str, ...]:
    taken = (f"/{name}" for name in ("model", "method", "greeks") if getattr(trade, name) is None)
    return "/sensitivities", "/bumps", "/max_seconds", *taken


def _checked(request: PriceRequest, asset_map: AssetMap) -> PriceRequest:
    try:
        return request.checked(request.conventions)
    except RequestError as error:
        raise asset_map.error_in_market(error) from None


def _check_scenarios(portfolio: PortfolioRequest, markets: _Markets) -> None:
    names = {name for number in range(len(markets.models)) for name in markets.named(number)}
    check_scenarios(portfolio.scenarios, names, any(len(names_of(model)) > 1 for model in markets.models))


def _readable_id(sent: Any, place: int) -> str | int:
    sent_id = sent.get("id") if isinstance(sent, dict) else None
    if isinstance(sent_id, str):
        return sent_id[:200].encode(errors="replace").decode()
    return sent_id if type(sent_id) is int and abs(sent_id) <= 2**63 else place


def _read(sent: Any, dated: Dated) -> Trade | RequestError:
    """Return the trade, or the error that says why it cannot be read."""
    try:
        if isinstance(sent, dict) and sent.get("calendar") is not None:
            if dated.day_count == "bus/252":
                raise refuse("/calendar", "Under `bus/252` the book's calendar counts every trade's years. Drop this.")
            dated = dated.with_fields(calendar=Dated.of({"calendar": sent["calendar"]}).calendar)
        trade = validate(Trade, sent, dated)
    except RequestError as error:
        return RequestError(*error.errors)  # without the frames that it came through
    # Checking a contract spells out its schedules, which for a whole book could take gigabytes.
    return trade.with_fields(contract=trade.contract.with_fields())


def _greeks(trade: Trade, portfolio: PortfolioRequest) -> tuple[str, ...]:
    return portfolio.greeks if trade.greeks is None else trade.greeks


class _BookedRequest(PriceRequest):
    """One trade's request.

    The top of a book serves all its trades, so a trade is warned only of top-level fields that no trade uses.
    """

    unused: tuple[Notice, ...]
    listed_assets: int | None

    @property
    def seen_assets(self) -> int | None:
        return self.listed_assets

    def top_level_notices(self) -> Iterable[Notice]:
        return self.unused


@dataclass(frozen=True)
class _Defaults:
    """What trades take from the top of the portfolio.

    The top `method` may hold choices that only some trades need, but not a choice that no trade needs.
    """

    portfolio: PortfolioRequest
    unused: tuple[Notice, ...]
    some_exercise: bool
    some_greeks: bool

    @classmethod
    def of(cls, portfolio: PortfolioRequest, trades: Sequence[Trade]) -> "_Defaults":
        heirs = [trade for trade in trades if trade.method is None]
        greeks = {name for trade in trades for name in _greeks(trade, portfolio)}
        return cls(
            portfolio,
            tuple(portfolio.unused_notices(greeks, (trade.model or portfolio.model for trade in trades))),
            any(trade.contract.has_early_exercise() for trade in heirs),
            any(_greeks(trade, portfolio) for trade in heirs),
        )

    def request_for(self, trade: Trade, model: Any) -> PriceRequest:
        """Return the trade's request, which has yet to be checked."""
        portfolio = self.portfolio
        greeks, method, unused = _greeks(trade, portfolio), trade.method or portfolio.method, self.unused
        if trade.method is None and self.some_exercise and not trade.contract.has_early_exercise():
            method = method.but(exercise=None)
        if trade.method is None and self.some_greeks and not greeks:
            method = method.without_greeks()
        dated = portfolio.conventions
        if trade.calendar is not None:
            dated = dated.with_fields(calendar=trade.calendar)
            unused += tuple(dated.calendar_notices(trade.contract.uses_calendar()))
        terms: dict[str, Any] = {"sticky": portfolio.sticky, "bumps": portfolio.bumps, "unused": unused}
        terms |= dated.fields() | {"contract": trade.contract, "model": model}
        terms["listed_assets"] = len(trade.assets) if trade.assets else None
        return _BookedRequest.model_construct(method=method, greeks=greeks, **terms)
