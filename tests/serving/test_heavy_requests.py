"""No one request takes a worker or the HTTP process away."""

import contextlib
import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest

from service.executors.first_try import FirstTry
from service.orders import Order, Reached
from tests.serving.conftest import ENDLESS, QUICK, assert_problem
from tests.support.requests import BLACK_SCHOLES, HESTON, option
from tests.support.service import Service, eventually

# Small to send, and many seconds to read.
ASIANS = [{"contract": option("asian", strike=100 + k / 100, fixings={"count": 20_000})} for k in range(2_000)]
SLOW_TO_READ = {"model": BLACK_SCHOLES, "trades": ASIANS}
LARGE = json.dumps(QUICK).ljust(300_000)


def test_a_first_try_is_interrupted():
    assert FirstTry()(Order("portfolio", json.dumps(SLOW_TO_READ).encode())) == Reached()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_first_try_is_interrupted_again_if_a_finaliser_drops_the_interruption(monkeypatch):
    class SlowToFree:
        def __del__(self):
            time.sleep(5)

    def read(*_):
        SlowToFree()
        time.sleep(5)
        finished.append(True)

    monkeypatch.setattr("service.work.read", read)
    finished = []
    assert FirstTry()(Order("price", json.dumps(QUICK).encode())) == Reached()
    assert not finished
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_large_body_is_answered_refused_and_matched_to_its_key_like_any_other(service):
    assert service.http.post("/v1/price", content=LARGE).json()["estimate"] == service.answer(QUICK)["estimate"]
    for route in ("price", "jobs"):
        assert_problem(service.http.post(f"/v1/{route}", content=LARGE.replace("spot", "spt")), 422, "spot")
    key = {"Idempotency-Key": "large"}
    assert service.http.post("/v1/jobs", content=LARGE, headers=key).json()["id"] == service.submit(QUICK, **key)


def test_large_paths_arrive_whole(service):
    reply = service.http.post("/v1/paths", json={"model": HESTON, "paths": 2_000, "steps": 500, "format": "csv"})
    assert reply.headers["content-type"].startswith("text/csv")
    assert [row.count(",") for row in reply.text.splitlines()] == [2_000] * 502


@pytest.mark.long
def test_one_keys_slow_requests_leave_coordinators_for_another(tmp_path):
    def post(key, route, **more):
        return service.http.post(
            f"/v1/{route}", headers={"Authorization": f"Bearer {key}", **more.pop("extra", {})}, **more
        )

    with Service(tmp_path, workers=1, wait_seconds=100, api_keys="a,b") as service, ThreadPoolExecutor(26) as threads:
        greedy = [threads.submit(post, "a", "price", json=ENDLESS) for _ in range(26)]
        eventually(lambda: sum(own.done() for own in greedy) == 2)  # three quarters of 32 are waited for
        assert post("b", "price", content=LARGE).status_code == 200
        assert post("a", "jobs", content=LARGE, extra={"Idempotency-Key": "k"}).status_code == 202
        assert_problem(post("a", "price", content=LARGE + "x"), 400)
        assert service.stop() == 0
        assert {own.result().status_code for own in greedy} == {202}


@pytest.fixture
def patient(tmp_path):
    with Service(tmp_path, workers=1, wait_seconds=100) as service:
        yield service


@pytest.mark.failure
def test_slow_work_holds_no_worker_ends_with_its_caller_and_becomes_a_job_at_sigterm(patient):
    def cpu_seconds(process):
        return sum(process.cpu_times()[:2])

    with ThreadPoolExecutor() as threads:
        with httpx.Client(base_url=patient.url, trust_env=False) as caller:
            for route, slow in (
                ("portfolio", SLOW_TO_READ),
                ("paths", {"model": HESTON, "paths": 2_000, "steps": 500}),
            ):
                with contextlib.suppress(httpx.ReadTimeout):
                    caller.post(f"/v1/{route}", json=slow, timeout=0.6)
                eventually(lambda: not patient.metric("mcpricer_requests_in_flight"))
                assert eventually(lambda: not patient.coordinators(), seconds=2)
        assert patient.metric("mcpricer_request_seconds_count", route="/v1/portfolio", status="499") == 1

        front = psutil.Process(patient.process.pid)
        waiting = threads.submit(patient.http.post, "/v1/portfolio", json=SLOW_TO_READ)
        [reader] = eventually(patient.coordinators)
        before = cpu_seconds(front)
        eventually(lambda: cpu_seconds(reader) > 1)
        assert cpu_seconds(front) - before < 0.5
        assert patient.http.post("/v1/price", json=QUICK).status_code == 200
        assert not waiting.done()
        assert patient.stop(signal.SIGTERM) == 0
        assert (waiting.result().status_code, waiting.result().json()["status"]) == (202, "queued")
