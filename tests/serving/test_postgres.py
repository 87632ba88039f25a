"""Replicas that share jobs through a real PostgreSQL."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pricing.estimation.run import Progress
from service.jobs.store import Store, Submission
from service.settings import Settings
from tests.serving.conftest import ENDLESS, QUICK, SECONDS_LONG, assert_problem
from tests.support.postgres import frozen, postgres_server
from tests.support.requests import digits
from tests.support.service import Service, eventually


@pytest.fixture
def postgres():
    with postgres_server() as server:
        yield server


@pytest.mark.failure
def test_a_dead_replicas_job_is_taken_over(tmp_path, postgres, calm):
    settings = {"workers": 1, "database_url": postgres.url(), "lease_seconds": 2}
    with Service(tmp_path / "b", **settings) as second, Service(tmp_path / "a", **settings) as first:
        second.process.send_signal(signal.SIGSTOP)
        job_id = first.submit(SECONDS_LONG)
        first.under_way(job_id, 0.2)
        second.process.send_signal(signal.SIGCONT)
        with ThreadPoolExecutor() as threads:
            twins = threads.map(lambda replica: replica.submit(QUICK, **{"Idempotency-Key": "k"}), [first, second] * 3)
            assert len(set(twins)) == 1
        first.stop(signal.SIGKILL)
        assert digits(second.result(job_id)) == calm


@pytest.mark.long
def test_a_lost_or_frozen_database_gives_503_and_then_recovers(tmp_path, postgres):
    with Service(tmp_path, workers=1, database_url=postgres.url()) as service:
        job_id = service.submit(ENDLESS)
        service.under_way(job_id)
        postgres.crash()
        assert_problem(service.http.get("/readyz"), 503)
        assert_problem(service.http.post("/v1/jobs", json=QUICK), 503)
        postgres.start()
        assert eventually(lambda: service.http.get("/readyz").is_success)
        assert service.job(job_id)["status"] == "running"

        with frozen(postgres), ThreadPoolExecutor(30) as threads:
            for reply in threads.map(service.http.get, ["/readyz", "/v1/jobs", f"/v1/jobs/{job_id}?wait=100"] * 10):
                assert_problem(reply, 503)
            assert service.metric("mcpricer_store_up") == 0
            assert service.http.get("/readyz/prices").status_code == 200
            assert service.http.post("/v1/price", json=QUICK).status_code == 200
            assert service.stop() == 0
        assert "Traceback" not in service.log.read_text()


@pytest.mark.long
@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_a_stale_owner_cannot_write(tmp_path, request, backend):
    url = request.getfixturevalue("postgres").url() if backend == "postgres" else None
    store = Store(Settings(data_dir=tmp_path, database_url=url, lease_seconds=1))
    job_id = store.add(Submission("", "price", b"{}", "digest"))
    [waiting] = store.waiting([], 5)
    stale = store.claim(waiting).lease
    assert store.claim(waiting) is None
    time.sleep(1.1)
    claim = store.claim(*store.waiting([], 5))
    assert claim.crashes == 1
    assert store.renew({stale: Progress(0.9), claim.lease: Progress(0.1)}) == [stale]
    assert not any([store.save(stale, b"old"), store.succeed(stale, "1", Progress()), store.fail(stale, "{}")])
    assert store.succeed(claim.lease, "2", Progress(1.0))
    assert store.result(job_id, 1) == "2"
    store.database.close()
