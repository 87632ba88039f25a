import contextlib

import httpx
import pytest

from tests.serving.conftest import ENDLESS, QUICK, SECONDS_LONG, assert_problem
from tests.support.requests import BLACK_SCHOLES, digits, option, request
from tests.support.service import Service, eventually


def falls_idle(service):
    def resting():
        before = service.metric("mcpricer_blocks_total")
        for _ in range(40):
            service.http.get("/readyz")
        return service.metric("mcpricer_blocks_total") == before

    return eventually(resting, seconds=20)


def test_a_long_request_becomes_a_job_and_keeps_its_digits(service, calm):
    reply = service.http.post("/v1/price", json=SECONDS_LONG)
    assert (reply.status_code, reply.headers["location"]) == (202, f"/v1/jobs/{reply.json()['id']}")
    assert digits(service.result(reply.json()["id"])) == calm
    job = service.job(reply.json()["id"])
    assert job["progress"] == 1
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("price", QUICK),
        ("loss", {"severity": {"type": "exponential", "mean": 1}}),
        ("portfolio", {"model": BLACK_SCHOLES, "trades": [QUICK]}),
    ],
)
def test_prefer_respond_async(service, route, body):
    reply = service.http.post(f"/v1/{route}", json=body, headers={"Prefer": "respond-async"})
    assert (reply.status_code, reply.json()["kind"]) == (202, route)
    later, now = (
        answer.get("total", answer) for answer in (service.result(reply.json()["id"]), service.answer(body, route))
    )
    assert later["estimate"] == now["estimate"]


@pytest.mark.long
def test_progress_cancel_and_delete(service):
    job_id = service.submit(ENDLESS)
    running = service.under_way(job_id)
    assert (running["status"], running["result"]) == ("running", None)
    assert running["partial"]["estimate"] == pytest.approx(5.84, abs=1)
    assert service.job(job_id, wait=0.3)["status"] == "running"
    assert_problem(service.http.delete(f"/v1/jobs/{job_id}"), 409)
    first, second = (service.http.post(f"/v1/jobs/{job_id}/cancel").json() for _ in range(2))
    assert first == second
    assert (first["status"], bool(first["partial"])) == ("cancelled", True)
    assert falls_idle(service)
    assert service.http.delete(f"/v1/jobs/{job_id}").status_code == 204
    assert_problem(service.http.get(f"/v1/jobs/{job_id}"), 404)


@pytest.mark.long
def test_hanging_up_stops_the_work_and_makes_no_job(tmp_path):
    with Service(tmp_path, workers=1, wait_seconds=100) as service:
        with contextlib.suppress(httpx.ReadTimeout):
            service.http.post("/v1/price", json=ENDLESS, timeout=1)
        assert service.metric("mcpricer_blocks_total") > 1
        assert falls_idle(service)
        assert service.http.get("/v1/jobs").json()["jobs"] == []


def test_a_job_that_turns_out_bad_fails_with_its_problem(service):
    job = service.job(service.submit(request(option("european", expiry=200), BLACK_SCHOLES | {"rate": 50})), wait=60)
    assert (job["status"], job["error"]["status"], job["error"]["errors"][0]["pointer"]) == ("failed", 422, "/model")


def test_idempotency(service):
    key = {"Idempotency-Key": "order '7' %s"}
    job_id = service.submit(QUICK, **key)
    assert (
        service.submit(dict(reversed(QUICK.items())) | {"contract": option("european", strike=100.0)}, **key) == job_id
    )
    assert service.http.post("/v1/price", json=QUICK, headers=key).json()["id"] == job_id
    assert_problem(service.http.post("/v1/jobs", json=ENDLESS, headers=key), 422, "another body")


def test_paging(service):
    made = [service.submit(QUICK) for _ in range(5)]
    for job_id in made:
        service.result(job_id)
    first = service.http.get("/v1/jobs", params={"limit": 3, "status": "succeeded"}).json()
    second = service.http.get("/v1/jobs", params={"limit": 2, "status": "succeeded", "after": first["next"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == made[::-1]
    assert service.http.get("/v1/jobs?status=queued").json() == {"jobs": [], "next": None}


@pytest.mark.long
def test_huge_jobs_starve_nobody(tmp_path):
    with Service(tmp_path, workers=1) as service:
        huge = [service.submit(ENDLESS) for _ in range(7)]
        assert service.http.post("/v1/price", json=QUICK).status_code == 200
        assert service.result(service.submit(QUICK))["estimate"] > 10
        assert {service.job(job_id)["status"] for job_id in huge} == {"running"}


@pytest.mark.long
def test_finished_jobs_expire(tmp_path):
    with Service(tmp_path, workers=1, job_ttl_seconds=1) as service:
        running, finished = service.submit(ENDLESS), service.submit(QUICK)
        assert eventually(lambda: service.job(finished)["status"] == 404)
        assert service.job(running)["status"] == "running"
