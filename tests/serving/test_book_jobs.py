"""A book over HTTP: as CSV, with its request given back, and after it is cancelled."""

import csv
import io
import json

import pytest

from tests.serving.conftest import QUICK, assert_problem
from tests.support.requests import BLACK_SCHOLES, option, script
from tests.support.service import eventually

AS_CSV = {"Accept": "text/csv"}
CURVE = {"times": ["11 Jul 2027", "1.5"], "values": [0.03, 0.04]}
BOOK = {
    "valuation_date": "2027-01-11",
    "model": BLACK_SCHOLES | {"rate": CURVE},
    "previous": {"valuation_date": "2027-01-08", "model": BLACK_SCHOLES},
    "trades": [{"id": "=1+1", "quantity": 3, "contract": option("european")}],
    "sensitivities": ["/model/rate"],
    "scenarios": [{"spot_shift": -0.1}],
    "value_at_risk": [0.99],
}


def rows_of(reply):
    assert (reply.status_code, reply.headers["content-type"]) == (200, "text/csv; charset=utf-8")
    return list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))


def as_job(service, body):
    return service.http.post("/v1/portfolio", json=body, headers={"Prefer": "respond-async"}).json()["id"]


@pytest.mark.long
def test_a_books_trades_and_risk_as_csv(service):
    total = service.result(job_id := as_job(service, BOOK))["total"]
    [trade] = rows_of(service.http.get(f"/v1/jobs/{job_id}", headers=AS_CSV))
    assert (trade["id"], float(trade["value"])) == ("'=1+1", pytest.approx(total["estimate"]))
    risk = rows_of(service.http.get(f"/v1/jobs/{job_id}", params={"table": "risk"}, headers=AS_CSV))
    assert [row["time"] for row in risk if row["kind"] == "sensitivity"] == ["2027-07-11", "1.5"]
    by_name = {row["name"]: float(row["estimate"]) for row in risk}
    assert by_name["value at risk"] == total["value_at_risk"][0]["estimate"]
    assert by_name["time"] == total["explain"][0]["estimate"]
    reply = service.http.post("/v1/portfolio", params={"table": "risk"}, json=BOOK, headers=AS_CSV)
    if reply.status_code == 202:
        reply = service.http.get(reply.headers["location"], params={"table": "risk", "wait": 60}, headers=AS_CSV)
    assert rows_of(reply) == risk


@pytest.mark.parametrize(
    ("route", "query", "headers"),
    [
        ("portfolio", "table=risk", {}),
        ("portfolio", "table=all", AS_CSV),
        ("portfolio", "x=1", AS_CSV),
        ("price", "table=risk", AS_CSV),
    ],
)
def test_a_table_that_cannot_be_given_is_refused(service, route, query, headers):
    assert_problem(service.http.post(f"/v1/{route}?{query}", json=BOOK, headers=headers), 422)


def test_a_job_gives_back_its_request(service):
    sent = json.dumps(QUICK, indent=3).encode()
    job_id = service.http.post("/v1/jobs", content=sent).json()["id"]
    result = service.result(job_id)
    again = service.http.get(f"/v1/jobs/{job_id}/request").content
    assert again == sent
    assert service.answer(json.loads(again))["estimate"] == result["estimate"]
    service.http.delete(f"/v1/jobs/{job_id}")
    assert_problem(service.http.get(f"/v1/jobs/{job_id}/request"), 404)


@pytest.mark.long
def test_a_cancelled_book_keeps_the_trades_that_it_had_finished(service):
    endless = {
        "contract": script("pay(spot > 100)", {"count": 50}),
        "method": {"rel_tolerance": 1e-9, "max_seconds": 3600},
    }
    job_id = as_job(service, {"model": BLACK_SCHOLES, "trades": [{"contract": option("european")}, endless]})
    # A checkpoint is saved each second, and the endless trade keeps the workers at their blocks.
    eventually(lambda: service.job(job_id)["progress"] >= 0.5)
    before = service.metric("mcpricer_blocks_total")
    eventually(lambda: service.metric("mcpricer_blocks_total") > before + 400)
    job = service.http.post(f"/v1/jobs/{job_id}/cancel").json()
    finished, cut_off = job["result"]["trades"]
    assert (job["status"], job["result"]["total"]["left_out"]) == ("cancelled", [1])
    assert finished["result"]["estimate"] == pytest.approx(10.45, abs=0.03)
    assert "cancelled" in cut_off["error"]["detail"]
    assert service.job(job_id) == job
