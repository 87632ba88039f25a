"""Work that cannot be cut short comes in blocks of a bounded size, or is refused before any is done."""

import re
import tracemalloc

import numpy as np
import pytest

import pricing
from pricing.estimation.run import Paused, Run
from pricing.market.local_fit import fit_to
from pricing.request import PriceRequest
from pricing.valuation.fitting import fitted
from service.jobs import checkpoint
from service.work import answer
from tests.core.test_portfolio import book
from tests.core.test_surfaces import calibrate, implied
from tests.support.requests import GREEKS, HESTON, assets, formula, option, price, request, script
from tests.support.smiles import index_quotes, on_quotes

POWERS = script("x = spot / 100\nfor k in range(1200):\n    x = (x + 0.5) ** 0.7\npay(x)", {"count": 500})
CHOICES = script("call(100)\nif i == 2047:\n    pay(min(spot, 100))", {"count": 2_048})
MANY_EXPIRIES = index_quotes(np.linspace(0.1, 4, 40).tolist(), (80, 100, 120))
TOO_MUCH = {
    "powers": request(POWERS),
    "choices": request(CHOICES),
    "Greeks": request(option("asian", fixings={"count": 20_000}), HESTON, GREEKS),
    "a table": request(option("bermudan", "put", exercise_dates={"count": 2_048}), HESTON),
    "a fit": request(option("european"), on_quotes(index_quotes(np.linspace(0.1, 4, 300).tolist()))),
}


def stop(_run):
    raise Paused


@pytest.mark.parametrize("name", TOO_MUCH)
def test_a_time_that_cannot_hold_is_refused_before_any_block_with_one_that_can(name):
    with pytest.raises(pricing.RequestError) as refusal:
        answer("price", TOO_MUCH[name] | {"method": {"max_seconds": 1}}, Run(pulse=stop))
    [fault] = refusal.value.errors
    assert fault.pointer == "/method/max_seconds"
    enough = int(re.search(r"Allow (\d+)", fault.detail)[1])
    with pytest.raises(Paused):
        answer("price", TOO_MUCH[name] | {"method": {"max_seconds": enough}}, Run(pulse=stop))


@pytest.mark.parametrize("contract", [option("european"), option("american", "put"), script("pay(spot)", [0.5, 1])])
def test_an_ordinary_request_is_answered_however_short_its_time(contract):
    assert price(contract, HESTON, max_seconds=1e-6)["diagnostics"]["stopped_by"] == "max_seconds"


def test_a_large_fit_goes_on_from_a_checkpoint_and_is_the_fit_in_one_piece():
    def stop_after_a_stage(run):
        if run.has_advanced:
            raise Paused

    model = PriceRequest.read(request(option("european"), on_quotes(MANY_EXPIRIES))).model
    with pytest.raises(Paused):
        fitted(model, 1.0, first := Run(pulse=stop_after_a_stage))
    resumed = fitted(model, 1.0, Run(journal=checkpoint.load(checkpoint.dump(first.journal)), pulse=stop_after_a_stage))
    assert np.array_equal(resumed.fit.errors, fit_to(model.market, None).errors)


def test_a_large_fit_names_what_is_wrong_with_it():
    with pytest.raises(pricing.RequestError, match="/quotes/times/9: The cash dividends"):
        calibrate(MANY_EXPIRIES, dividends=[{"time": 0.95, "amount": 200}])


def test_a_list_that_is_too_large_is_refused_before_it_takes_the_memory():
    tracemalloc.start()
    try:
        with pytest.raises(pricing.RequestError, match="A list may hold"):
            price(script("pay([range(50000) for k in range(600)][0][0])"))
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_flat_sum_is_not_deep():
    terms = " + ".join(f"spots[{k % 100}] / 8" for k in range(800))
    flat, summed = (price(script(f"pay({text})"), assets(100), paths=256) for text in (terms, "sum(spots)"))
    assert flat["estimate"] == pytest.approx(summed["estimate"], rel=1e-9)


@pytest.mark.parametrize(
    ("times", "strikes"),
    [([0.1, 2], np.linspace(75, 115, 300)), pytest.param(np.linspace(0.5, 3, 80), [85, 100], marks=pytest.mark.long)],
    ids=["many strikes", "many expiries"],
)
def test_heston_finds_the_model_behind_more_quotes_than_it_prices(times, strikes):
    model, times, strikes = HESTON | {"rate": 0.03}, np.array(times).tolist(), np.array(strikes).tolist()
    contracts = [[option("european", "put", strike, time) for strike in strikes] for time in times]
    values = [[implied(contract, formula(contract, model)) for contract in row] for row in contracts]
    fit = calibrate({"times": times, "strikes": strikes, "values": values}, "heston")
    assert fit["max_error"] < 2e-5 and np.shape(fit["errors"]) == np.shape(values)
    for name in ("v0", "kappa", "theta", "xi", "rho"):
        assert fit["model"][name] == pytest.approx(model[name], rel=5e-3)


def test_a_books_trade_is_not_refused_for_a_fit_that_the_book_has_made():
    model, method = on_quotes(index_quotes(np.linspace(0.1, 4, 60).tolist())), {"max_seconds": 0.1, "paths": 256}
    with pytest.raises(pricing.RequestError, match="max_seconds"):
        price(option("european", expiry=0.1), model, **method)
    assert "result" in book([{"contract": option("european", expiry=0.1)}], model=model, method=method)["trades"][0]
