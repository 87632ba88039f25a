"""What `pricing` exports for a running service, beside the same functions in process."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import pricing
from service.in_process import kind_of
from tests.serving.conftest import ENDLESS, QUICK, SECONDS_LONG
from tests.support.requests import digits

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_each_method_answers_as_the_function_of_its_name_does(service):
    client = pricing.Client(service.url)
    book, quotes, history = (
        json.loads((EXAMPLES / f"{name}.json").read_text())
        for name in ("portfolio/collar", "calibrate/local-volatility", "replay/memory-coupon")
    )
    assert digits(client.price(QUICK)) == digits(pricing.price(QUICK))
    assert client.price_portfolio(book)["total"] == pricing.price_portfolio(book)["total"]
    assert client.calibrate(quotes) == pricing.calibrate(quotes)
    assert client.replay(history) == pricing.replay(history)


def test_dates_and_arrays_are_sent(service):
    contract = QUICK["contract"] | {"expiry": date(2028, 1, 4), "strike": np.int64(100)}
    model = QUICK["model"] | {"rate": {"times": np.array([1.0, 2.0]), "values": np.array([0.05, 0.05])}}
    body = {"valuation_date": date(2027, 1, 4), "contract": contract, "model": model}
    assert pricing.Client(service.url).price(body)["diagnostics"]["reference"] == pytest.approx(10.4506, abs=1e-4)


def test_a_bad_request_raises_what_it_raises_in_process(service):
    errors = []
    for pricer in (pricing, pricing.Client(service.url)):
        with pytest.raises(pricing.RequestError) as raised:
            pricer.price(QUICK | {"model": QUICK["model"] | {"volatility": -1}})
        errors.append(raised.value.errors)
    assert errors[0] == errors[1]
    assert errors[0][0].pointer == "/model/volatility"


@pytest.mark.long
def test_a_job_is_followed_by_its_id(service, calm):
    jobs, job_id = [], service.submit(SECONDS_LONG)
    assert digits(pricing.Client(service.url, on_job=jobs.append).follow(job_id)) == calm
    assert {job["id"] for job in jobs} <= {job_id}
    with pytest.raises(pricing.ServiceError, match="no such job") as raised:
        pricing.Client(service.url).follow("0" * 32)
    assert raised.value.status == 404


@pytest.mark.long
def test_an_interrupt_cancels_the_job(service):
    job_ids = []

    def interrupt(job):
        job_ids.append(job["id"])
        raise KeyboardInterrupt

    client = pricing.Client(service.url, on_job=interrupt)
    with pytest.raises(KeyboardInterrupt):
        client.price(ENDLESS)
    with pytest.raises(pricing.ServiceError, match="cancelled"):
        client.follow(job_ids[0])


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        ("model trade", "portfolio"),
        ("model Trades", "portfolio"),
        ("model contarct", "price"),
        ("spot qoutes", "calibrate"),
    ],
)
def test_the_command_sends_a_misspelt_field_to_its_own_route(names, kind):
    assert kind_of(dict.fromkeys(names.split())) == kind
