"""No one request takes a worker or the HTTP process away."""

import contextlib
import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import httpx
import psutil
import pytest

from pricing.estimation.run import Task
from service.executors.first_try import FirstTry
from service.executors.local import BACKGROUND, LocalPool
from service.executors.worker import Packed
from service.orders import Order, Reached
from tests.serving.conftest import ENDLESS, QUICK, assert_problem
from tests.support.requests import BLACK_SCHOLES, HESTON, option, request, script
from tests.support.service import Service, eventually

# Small to send, and many seconds to read.
ASIANS = [{"contract": option("asian", strike=100 + k / 100, fixings={"count": 20_000})} for k in range(2_000)]
SLOW_TO_READ = {"model": BLACK_SCHOLES, "trades": ASIANS}
LARGE = json.dumps(QUICK).ljust(300_000)


def test_a_first_try_is_interrupted():
    assert FirstTry()(Order("portfolio", json.dumps(SLOW_TO_READ).encode())) == Reached()


@pytest.mark.long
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


@pytest.mark.long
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


@dataclass(frozen=True, eq=False)
class Counting(Task):
    def __call__(self, count):
        return os.getpid(), sum(1 for _ in range(count))


@pytest.mark.failure
def test_a_worker_leaves_a_cancelled_block_and_lives_on():
    with contextlib.closing(LocalPool(1)) as pool:
        task = Packed.of(Counting())
        worker, _ = pool.submit(task, 0, BACKGROUND).result(180)
        endless = pool.submit(task, 10**15, BACKGROUND)
        eventually(lambda: pool.is_held)
        endless.cancel()
        assert pool.submit(task, 3, BACKGROUND).result(60) == (worker, 3)


@pytest.mark.failure
def test_a_quick_price_does_not_wait_for_a_long_block(patient):
    """The only worker is frozen in its block, so the answers cannot have come from it."""
    powers = script("x = spot\nfor k in range(1200):\n    x = (x + 0.5) ** 0.7\npay(x)", {"count": 500})
    job_id, [worker] = patient.submit(request(powers, max_seconds=600)), patient.workers()
    before = sum(worker.cpu_times()[:2])
    eventually(lambda: sum(worker.cpu_times()[:2]) > before + 0.5)
    worker.suspend()
    assert patient.http.post("/v1/price", json=QUICK, timeout=20).status_code == 200
    assert_problem(patient.http.post("/v1/price", json=QUICK | {"greeks": ["speed"]}, timeout=20), 422)
    assert patient.job(job_id)["status"] == "running" and patient.workers() == [worker]


@pytest.mark.failure
def test_a_service_that_compiles_its_kernels_says_that_it_is_starting(tmp_path):
    service = Service(tmp_path, workers=1, cache_dir=tmp_path / "kernels").start(until="/healthz")
    try:
        for route in ("price", "jobs"):
            assert_problem(service.http.post(f"/v1/{route}", json=QUICK, timeout=45), 503, "The service is starting")
    finally:
        service.stop()
