"""A job that got its 202 always ends, with the digits of an undisturbed run."""

import json
import math
import os
import pickle
import resource
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import psutil
import pytest

import pricing
from pricing.estimation.run import Round, Run, Task
from service.executors.coordinators import Coordinators
from service.executors.local import QUICK as FIRST_IN_LINE
from service.executors.local import LocalPool, WorkerLostError
from service.executors.worker import Packed
from service.jobs import checkpoint
from service.jobs.store import Store, Submission
from service.jobs.time_slice import TimeSlice
from service.settings import Settings
from service.work import answer
from tests.serving.conftest import QUICK, SECONDS_LONG, assert_problem
from tests.support.requests import PLAIN, digits, option, request
from tests.support.service import Service, eventually, is_alive


def stored(service, query):
    with closing(sqlite3.connect(service.folder / "data" / "jobs.db")) as database:
        return database.execute(query).fetchone()


@pytest.mark.failure
def test_killing_workers_and_then_the_service(tmp_path, calm):
    with Service(tmp_path, lease_seconds=1) as service:
        job_id = service.submit(SECONDS_LONG)
        service.under_way(job_id)
        for worker in service.workers():
            worker.kill()
        assert service.answer(QUICK)["estimate"] > 10
        assert service.metric("mcpricer_worker_restarts_total") == 2
        for process in service.coordinators(with_template=True):
            process.kill()
        eventually(lambda: stored(service, "SELECT attempt FROM jobs") == (2,))
        eventually(lambda: len(checkpoint.load(stored(service, "SELECT checkpoint FROM contents")[0])) > 7)
        family = psutil.Process(service.process.pid).children(recursive=True)
        service.stop(signal.SIGKILL)
        assert eventually(lambda: not any(map(is_alive, family)))
        assert digits(service.start().result(job_id)) == calm
        assert service.metric("mcpricer_paths_total") < 0.85 * SECONDS_LONG["method"]["paths"], "it did not resume"


@pytest.mark.failure
def test_sigterm_checkpoints_and_turns_waiting_requests_into_jobs(tmp_path, calm):
    with Service(tmp_path, wait_seconds=100) as service, ThreadPoolExecutor() as threads:
        service.under_way(job_id := service.submit(SECONDS_LONG))
        waiting = threads.submit(service.http.post, "/v1/price", json=SECONDS_LONG)
        eventually(lambda: service.metric("mcpricer_requests_in_flight"))
        workers = service.workers()
        assert service.stop() == 0
        assert not any(map(is_alive, workers))
        assert waiting.result().status_code == 202
        assert stored(
            service, "SELECT count(lease_until), count(checkpoint) FROM jobs JOIN contents ON id = job_id"
        ) == (0, 2)
        service.start()
        assert digits(service.result(job_id)) == digits(service.result(waiting.result().json()["id"])) == calm


@pytest.mark.parametrize("outage", ["full disk", "lost database"])
@pytest.mark.failure
def test_an_outage_gives_503_and_then_recovers(tmp_path, calm, outage):
    def set_outage(on):
        if outage == "full disk":  # every write past the start of a file fails
            psutil.Process(service.process.pid).rlimit(
                resource.RLIMIT_FSIZE, (1 if on else resource.RLIM_INFINITY, resource.RLIM_INFINITY)
            )
        else:
            os.rename(*(tmp_path / "data", tmp_path / "away")[:: 1 if on else -1])

    with Service(tmp_path, workers=1) as service:
        job_id = service.submit(SECONDS_LONG)
        service.under_way(job_id)
        set_outage(True)
        assert_problem(service.http.post("/v1/jobs", json=QUICK), 503)
        assert_problem(service.http.get("/readyz"), 503)
        assert service.http.post("/v1/price", json=QUICK).status_code == service.http.get("/healthz").status_code == 200
        eventually(lambda: service.metric("mcpricer_paths_total") >= SECONDS_LONG["method"]["paths"])
        set_outage(False)
        assert eventually(lambda: service.http.get("/readyz").is_success)
        assert digits(service.result(job_id)) == calm


@dataclass(frozen=True, eq=False)
class Fatal(Task):
    def __call__(self, part):
        return os._exit(1) if part else "alive"


@pytest.mark.long
def test_a_block_that_keeps_killing_workers_fails_alone():
    with closing(LocalPool(2)) as pool:
        fatal, *others = (pool.submit(Packed.of(Fatal()), part, FIRST_IN_LINE) for part in (True, False, False))
        with pytest.raises(WorkerLostError):
            fatal.result(timeout=150)
        others.append(pool.submit(Packed.of(Fatal()), False, FIRST_IN_LINE))
        assert [future.result(timeout=60) for future in others] == ["alive"] * 3


@pytest.mark.long
def test_a_frozen_worker_is_replaced():
    before = set(psutil.Process().children())
    with closing(LocalPool(1, silent_seconds=3)) as pool:
        eventually(lambda: pool.ready)
        [worker] = [
            child for child in set(psutil.Process().children()) - before if "spawn_main" in " ".join(child.cmdline())
        ]
        worker.suspend()
        assert pool.submit(Packed.of(Fatal()), False, FIRST_IN_LINE).result(timeout=100) == "alive"


class Late(ThreadPoolExecutor):
    width = 1

    def submit(self, task, part):
        return super().submit(lambda: time.sleep(0.15) or pickle.loads(task.payload)(part))


@pytest.fixture(scope="module")
def carry_out():
    with closing(Coordinators()) as coordinators, Late() as executor:
        eventually(lambda: coordinators.ready)
        yield lambda order, supervisor: coordinators.carry_out(order, executor, supervisor)


def run_slices(store, carry_out, yielding=False):
    for _ in range(10):
        for waiting in store.waiting([], 1):
            time_slice = TimeSlice(store.claim(waiting), store, carry_out, on_end=lambda _slice: None)
            if yielding:
                time_slice.yielding.set()
            time_slice.thread.run()


@pytest.mark.long
def test_a_checkpoint_that_reads_but_makes_no_sense_restarts_its_job(tmp_path, carry_out):
    store, nonsense = Store(Settings(data_dir=tmp_path)), checkpoint.dump([Round("nonsense", 1, 0.0, finished=True)])
    job_id = store.add(Submission("", "price", json.dumps(QUICK).encode(), checkpoint=nonsense))
    run_slices(store, carry_out)
    assert digits(json.loads(store.result(job_id, 0))) == digits(pricing.price(QUICK))


def test_a_job_that_is_refused_after_resuming_fails_and_does_not_start_again(tmp_path, carry_out):
    overflowed = Run()
    answer("price", body := request(option("european"), paths=64, **PLAIN), overflowed)
    overflowed.journal[-1].merged[0].moments[:, 1:] = math.inf
    store = Store(Settings(data_dir=tmp_path))
    job_id = store.add(
        Submission("", "price", json.dumps(body).encode(), checkpoint=checkpoint.dump(overflowed.journal))
    )
    run_slices(store, carry_out)
    assert store.get("", job_id)[0].error.status == 422


def test_a_time_slice_yields_only_once_it_has_repaid_its_reading_and_can_save(tmp_path, monkeypatch):
    store = Store(Settings(data_dir=tmp_path))
    store.add(Submission("", "price", b"{}"))
    time_slice = TimeSlice(store.claim(*store.waiting([], 1)), store, None, None)
    time_slice.yielding.set()
    time_slice.has_advanced, time_slice.began = True, time.monotonic() - 1_000
    time_slice.ready_at = time_slice.began + 500
    assert time_slice.command() != "pause"
    time_slice.ready_at = time_slice.began + 1
    assert time_slice.command() == "pause"
    monkeypatch.setattr("service.jobs.time_slice._MOST_CHECKPOINT_BYTES", 3)
    time_slice.save(b"large")
    assert time_slice.command() != "pause"


@pytest.mark.long
def test_a_result_too_large_to_keep_fails_its_job(tmp_path, carry_out):
    store = Store(Settings(data_dir=tmp_path, max_result_bytes=100))
    job_id = store.add(Submission("", "price", json.dumps(QUICK).encode()))
    run_slices(store, carry_out)
    job, _ = store.get("", job_id)
    assert (job.status, job.error.status) == ("failed", 413)
    assert "Split the request" in job.error.detail


@pytest.mark.long
def test_a_time_slice_that_has_merged_nothing_does_not_yield(tmp_path, carry_out):
    store = Store(Settings(data_dir=tmp_path))
    job_id = store.add(Submission("", "price", json.dumps(QUICK).encode()))
    run_slices(store, carry_out, yielding=True)
    assert store.get("", job_id)[0].status == "succeeded"
