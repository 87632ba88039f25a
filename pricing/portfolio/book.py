"""Reading a portfolio's trades one by one, and finding the distinct holdings among them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from pricing.errors import Fault, Notice, RequestError, refuse
from pricing.limits import MAX_ASSETS
from pricing.models.multi_asset import MultiAsset
from pricing.portfolio.holding import Asked, Holding
from pricing.portfolio.market import Seat, names_of, places_of, selected
from pricing.portfolio.scenarios import Moves, check_scenarios
from pricing.portfolio.schema import PortfolioRequest, Trade
from pricing.request import PriceRequest
from pricing.schema import validate

# Of a book. Later bad trades tell only of their first fault, since most faults repeat.
_MOST_FAULTS_IN_FULL = 1_000


@dataclass(frozen=True)
class Position:
    id: str | int
    place: int
    holding: int | RequestError
    """An index into `Book.holdings`, or why there is none."""
    inherited: tuple[str, ...] = ()

    def locate(self, error: RequestError) -> RequestError:
        """With pointers into the portfolio: into the trade, or to the top for what it took from there."""

        def prefix(fault: Fault) -> str:
            return "" if fault.pointer.startswith(self.inherited) else f"/trades/{self.place}"

        return RequestError(*(Fault(prefix(fault) + fault.pointer, fault.detail) for fault in error.errors))


class _Markets:
    """Equal models become one object, and so do equal parts of one. Each is then prepared, and sent, only once."""

    def __init__(self, top: Any, keeps_correlations: bool) -> None:
        self.models, self._numbers, self._keeps_correlations = [top], {top: 0}, keeps_correlations
        self._names, self._parts = dict[int, dict[str, int]](), dict[Any, tuple[Any, Seat]]()

    def named(self, number: int) -> dict[str, int]:
        if number not in self._names:
            self._names[number] = {name: at for at, name in enumerate(names_of(self.models[number])) if name}
        return self._names[number]

    def part_for(self, trade: Trade) -> tuple[Any, Seat]:
        number = 0 if trade.model is None else self._numbers.setdefault(trade.model, len(self.models))
        self.models += [trade.model] * (number == len(self.models))
        if (market := self.models[number]) is None:
            raise refuse("/model", "There is none, here or at the top of the portfolio. Add one.")
        if (key := (number, trade.assets)) not in self._parts:
            count = len(names_of(market))
            places = places_of(trade.assets, self.named(number)) if trade.assets else tuple(range(count))
            if len(places) > MAX_ASSETS:
                raise refuse("/assets", f"Required, as the model has over {MAX_ASSETS}. List those that it is on.")
            has_matrix = self._keeps_correlations and isinstance(market, MultiAsset)
            self._parts[key] = (
                selected(market, places),
                Seat(number, places, market.correlation_matrix if has_matrix else None),
            )
        return self._parts[key]


@dataclass
class Book:
    portfolio: PortfolioRequest
    """Without its trades and its scenarios' shifts as they were sent, which are in the other fields."""
    asked: Asked
    markets: list[Any]
    """The top model, or None; then the trades' own."""
    positions: list[Position] = field(default_factory=list)
    holdings: list[Holding] = field(default_factory=list)

    @classmethod
    def of(cls, portfolio: PortfolioRequest) -> "Book":
        moves, known, faults = Moves.of(portfolio), dict[Any, int](), 0
        markets = _Markets(portfolio.model, any(moves.correlations))
        slim = portfolio.with_fields(
            trades=(), scenarios=tuple(own.with_fields(shifts={}) for own in portfolio.scenarios)
        )
        book = cls(slim, Asked(moves, portfolio.inputs(), len(portfolio.trades)), markets.models)
        read = [_read(sent, portfolio) for sent in portfolio.trades]
        heirs = [trade for trade in read if isinstance(trade, Trade) and trade.method is None]
        # The book's method may hold choices that only some trades need. One that none needs is still refused.
        some_need = any(t.contract.has_early_exercise() for t in heirs), any(_greeks(t, portfolio) for t in heirs)
        trades = [trade for trade in read if isinstance(trade, Trade)]
        greeks, models = (
            {name for t in trades for name in _greeks(t, portfolio)},
            (t.model or portfolio.model for t in trades),
        )
        unused = tuple(portfolio.unused_notices(greeks, models))
        for place, (sent, trade) in enumerate(zip(portfolio.trades, read, strict=True)):
            try:
                if isinstance(trade, RequestError):
                    raise trade
                model, seat = markets.part_for(trade)
                request = _request(trade, model, portfolio, unused, *some_need)
            except RequestError as error:
                faults += len(error.errors)
                told = error.errors if faults <= _MOST_FAULTS_IN_FULL else error.errors[:1]
                book.positions.append(Position(_readable_id(sent, place), place, RequestError(*told)))
                continue
            index = known.setdefault(
                (request.contract, seat.market, seat.places, request.method, request.greeks), len(known)
            )
            book.holdings += [Holding(index, request, seat, 0.0)] * (index == len(book.holdings))
            book.holdings[index] = replace(
                book.holdings[index], quantity=book.holdings[index].quantity + trade.quantity
            )
            inherited = (
                "/sensitivities",
                "/bumps",
                *(f"/{name}" for name in ("model", "method", "greeks") if getattr(trade, name) is None),
            )
            book.positions.append(Position(place if trade.id is None else trade.id, place, index, inherited))
        # The model of a trade that cannot be read may have had the name.
        if not any(
            isinstance(own, RequestError) and isinstance(sent, dict) and "model" in sent
            for own, sent in zip(read, portfolio.trades, strict=True)
        ):
            _check_scenarios(portfolio, markets)
        return book


def _check_scenarios(portfolio: PortfolioRequest, markets: _Markets) -> None:
    names = {name for number in range(len(markets.models)) for name in markets.named(number)}
    check_scenarios(portfolio.scenarios, names, any(len(names_of(model)) > 1 for model in markets.models))


def _readable_id(sent: Any, place: int) -> str | int:
    found = sent.get("id") if isinstance(sent, dict) else None
    if isinstance(found, str):
        return found[:200].encode(errors="replace").decode()
    return found if type(found) is int and abs(found) <= 2**63 else place


def _read(sent: Any, portfolio: PortfolioRequest) -> Trade | RequestError:
    try:
        trade = validate(Trade, sent, portfolio)
    except RequestError as error:
        return RequestError(*error.errors)  # without the frames that it came through
    # Checking a contract spells out its schedules, which for a whole book could take gigabytes.
    return trade.with_fields(contract=trade.contract.with_fields())


def _greeks(trade: Trade, portfolio: PortfolioRequest) -> tuple[str, ...]:
    return portfolio.greeks if trade.greeks is None else trade.greeks


class _BookedRequest(PriceRequest):
    """The top of a book serves all its trades, so a trade is warned only of what none of them uses."""

    unused: tuple[Notice, ...]

    def own_notices(self) -> Iterable[Notice]:
        return self.unused


def _request(
    trade: Trade,
    model: Any,
    portfolio: PortfolioRequest,
    unused: tuple[Notice, ...],
    some_exercise: bool,
    some_greeks: bool,
) -> PriceRequest:
    greeks, method = _greeks(trade, portfolio), trade.method or portfolio.method
    if trade.method is None and some_exercise and not trade.contract.has_early_exercise():
        method = method.but(exercise=None)
    if trade.method is None and some_greeks and not greeks:
        method = method.but(greeks_by="auto", greeks_tolerance=None)
    terms: dict[str, Any] = {"sticky": portfolio.sticky, "bumps": portfolio.bumps, "unused": unused}
    terms |= portfolio.conventions.fields() | {"contract": trade.contract, "model": model}
    request = _BookedRequest.model_construct(method=method, greeks=greeks, **terms)
    return request.checked(portfolio.conventions)
