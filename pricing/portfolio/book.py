"""Reading a portfolio's trades one by one, and finding the distinct requests among them."""

from dataclasses import dataclass, field
from typing import Any

from pricing.errors import Fault, RequestError, refuse
from pricing.portfolio.schema import PortfolioRequest, Trade
from pricing.request import PriceRequest
from pricing.schema import validate

# Of a book. Later bad trades tell only of their first fault, since most faults repeat.
_MOST_FAULTS_IN_FULL = 1_000


@dataclass(frozen=True)
class Position:
    id: str | int
    place: int
    request: int | RequestError
    """An index into `Book.requests`, or why there is none."""
    inherited: tuple[str, ...] = ()
    quantity: float = 0.0

    def locate(self, error: RequestError) -> RequestError:
        """With pointers into the portfolio: into the trade, or to the top for what it took from there."""

        def prefix(fault: Fault) -> str:
            return "" if fault.pointer.startswith(self.inherited) else f"/trades/{self.place}"

        return RequestError(*(Fault(prefix(fault) + fault.pointer, fault.detail) for fault in error.errors))


@dataclass
class Book:
    portfolio: PortfolioRequest
    """Without its trades as they were sent, which are now the positions."""
    positions: list[Position] = field(default_factory=list)
    requests: list[PriceRequest] = field(default_factory=list)

    @classmethod
    def of(cls, portfolio: PortfolioRequest) -> "Book":
        book, known, faults = cls(portfolio.with_fields(trades=())), dict[Any, int](), 0
        models = {portfolio.model: portfolio.model}
        read = [_read(sent, portfolio) for sent in portfolio.trades]
        heirs = [trade for trade in read if isinstance(trade, Trade) and trade.method is None]
        # The book's method may hold choices that only some trades need. One that none needs is still refused.
        some_need = any(t.contract.has_early_exercise() for t in heirs), any(_greeks(t, portfolio) for t in heirs)
        for place, (sent, trade) in enumerate(zip(portfolio.trades, read, strict=True)):
            try:
                if isinstance(trade, RequestError):
                    raise trade
                # Equal models become one object, so that it is prepared, and sent to a worker, once.
                model = portfolio.model if trade.model is None else models.setdefault(trade.model, trade.model)
                request = _request(trade, model, portfolio, *some_need)
            except RequestError as error:
                faults += len(error.errors)
                told = error.errors if faults <= _MOST_FAULTS_IN_FULL else error.errors[:1]
                book.positions.append(Position(_readable_id(sent, place), place, RequestError(*told)))
                continue
            key = (request.contract, id(model), request.method, request.greeks)
            if key not in known:
                known[key] = len(book.requests)
                book.requests.append(request)
            inherited = tuple(f"/{name}" for name in ("model", "method", "greeks") if getattr(trade, name) is None)
            book.positions.append(
                Position(place if trade.id is None else trade.id, place, known[key], inherited, trade.quantity)
            )
        return book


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


def _request(
    trade: Trade, model: Any, portfolio: PortfolioRequest, some_exercise: bool, some_greeks: bool
) -> PriceRequest:
    if model is None:
        raise refuse("/model", "There is none, here or at the top of the portfolio. Add one.")
    greeks, method = _greeks(trade, portfolio), trade.method or portfolio.method
    if trade.method is None and some_exercise and not trade.contract.has_early_exercise():
        method = method.but(exercise=None)
    if trade.method is None and some_greeks and not greeks:
        method = method.but(greeks_by="auto", greeks_tolerance=None)
    request = PriceRequest.model_construct(contract=trade.contract, model=model, method=method, greeks=greeks)
    return request.checked(portfolio.conventions)
