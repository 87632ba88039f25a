"""Which trades of a book share paths, and whether its progress tells how much of the work is done."""

import numpy as np
import pytest

from pricing.estimation.run import Run
from service.work import answer
from tests.core.test_books import LISTED, MARKET, QUOTED, SKEWED, is_near, named, note, sharing
from tests.core.test_portfolio import book
from tests.support import oracle
from tests.support.requests import CEV, HESTON, option


@pytest.mark.long
def test_notes_that_were_struck_on_different_days_share_paths():
    """Their first errors are rough, and by those alone a third of them would leave."""
    market = MARKET | {"assets": [QUOTED | {"name": name} for name in "ABC"]}
    names = ["A", "B"], ["C", "A"], ["A"], ["A", "B", "C"]
    trades = [note(market, names[number % 4], 1 + number % 10 / 250) for number in range(24)]
    for number, trade in enumerate(trades):
        trade["contract"]["parameters"] = {"initial": [100 + number / 3] * len(trade["assets"])}
    assert sum(sharing(book(trades, model=market))) >= 19


def test_options_under_a_local_volatility_share_paths():
    terms = [(strike, expiry) for strike in range(90, 111, 2) for expiry in (0.5, 1)]
    trades = [{"contract": option("european", strike=strike, expiry=expiry)} for strike, expiry in terms]
    found = book(trades, model=CEV, method={"rel_tolerance": 5e-5})
    assert sum(sharing(found)) >= 20
    for trade, own in zip(trades, found["trades"], strict=True):
        expected = oracle.cev(trade["contract"], CEV)
        assert is_near(own["result"], expected, sharp=5e-5 * expected)


@pytest.mark.long
@pytest.mark.parametrize(("first", "pointer"), [(named("A", HESTON), "/model/assets/0"), (SKEWED, "/model")])
def test_progress_keeps_pace_with_the_blocks(first, pointer, monkeypatch):
    """Heston's own numbers are bumped, which is most of that book's work."""
    monkeypatch.setattr("pricing.estimation.simulation._WATCH_SECONDS", 0.0)
    market, seen = MARKET | {"assets": [first, *LISTED[1:]]}, []
    trades = [note(market, names) for names in (["A", "B"], ["B", "A"], ["A", "B", "C"], ["B", "A", "C"])]
    body = {"model": market, "trades": trades, "sensitivities": [pointer], "method": {"rel_tolerance": 0.002}}
    answer("portfolio", body, Run(pulse=lambda run: seen.append(run.progress.fraction)))
    assert abs(seen - np.linspace(0, 1, len(seen))).max() < 0.3
