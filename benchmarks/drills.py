"""The service under abuse, on loopback: `make drills`, or `make drills ARGS="kills busy"`."""

import random
import signal
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from benchmarks.latency import EUROPEAN, latencies, requests_a_second
from benchmarks.report import figure
from tests.support.fuzz import fuzz
from tests.support.requests import (
    ASIAN_60,
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MAX_CALL,
    PLAIN,
    assets,
    digits,
    option,
    request,
)
from tests.support.service import Service, eventually, is_alive

_STATE = "SELECT finished_at, length(checkpoint), attempt FROM jobs JOIN contents ON id = job_id"


def kills(folder):
    kinds = [
        request(ASIAN_60, paths=20_000_000, **PLAIN),
        request(option("european"), HESTON, ["delta"], abs_tolerance=0.006),
        request(option("european"), CEV, type="multilevel", abs_tolerance=0.015),
        request(option("american", "put")),
    ]
    bodies = [kinds[k % 4] | {"method": kinds[k % 4]["method"] | {"seed": k, "max_seconds": 3_600}} for k in range(200)]
    chance, victims, orphans = random.Random(0), [], 0
    with Service(folder, lease_seconds=2) as service:
        jobs = [service.submit(body) for body in bodies]
        for _ in range(30):
            time.sleep(chance.uniform(0.2, 1.2))
            assert service.metric("mcpricer_queue_depth"), "the jobs ended before the kills did"
            victims.append(chance.choice(["worker", "service"]))
            if victims[-1] == "worker":
                chance.choice(eventually(service.workers)).kill()
                continue
            family = psutil.Process(service.process.pid).children(recursive=True)
            service.stop(signal.SIGKILL)
            service.start()
            orphans += sum(map(is_alive, family))
        results = [service.result(job_id) for job_id in jobs]
        calm = [service.submit(body) for body in bodies]
        equal = sum(
            digits(result) == digits(service.result(job_id)) for result, job_id in zip(results, calm, strict=True)
        )
    print(f"{victims.count('worker')} workers and {victims.count('service')} services killed; {orphans} orphans.")
    print(f"{len(results)} of 200 jobs succeeded, {equal} with the digits of a calm run.")
    assert (equal, orphans) == (200, 0)


def busy(folder):
    long_jobs = {
        "Asian": request(ASIAN_60, paths=10**11, **PLAIN),
        "max-call": request(MAX_CALL, assets(5, 0, dividend_yield=0.1), abs_tolerance=1e-4),
    }
    with Service(folder) as service:
        for name, body in long_jobs.items():
            jobs = [service.submit(body) for _ in range(2)]
            middle, worst = np.percentile(latencies(service, EUROPEAN, 1_000), [50, 99])
            started = time.perf_counter()
            assert [service.http.post(f"/v1/jobs/{job_id}/cancel").json()["status"] for job_id in jobs] == [
                "cancelled"
            ] * 2
            eventually(lambda: sum(worker.cpu_percent(0.05) for worker in service.workers()) < 5)
            idle = time.perf_counter() - started
            print(f"Beside two {name} jobs: p50 {figure(middle)} ms, p99 {figure(worst)} ms; idle after {idle:.1f} s.")


def memory(folder):
    with Service(folder) as service:
        processes = [psutil.Process(service.process.pid), *service.workers(), *service.coordinators(with_template=True)]
        for done in range(20_000, 100_001, 20_000):
            requests_a_second(service, 20_000, clients=5)
            print(
                f"After {done:,} requests: {sum(p.memory_info().rss for p in processes) / 2**20:.1f} MB in all.",
                flush=True,
            )


def schema(folder):
    with Service(folder, wait_seconds=0.5) as service:
        for examples, valid in ((500, False), (1_200, True)):
            finished = fuzz(service, examples, valid)
            assert finished.returncode == 0, finished.stdout
        routes = [
            f"/v1/{name}" for name in ("price", "portfolio", "loss", "paths", "jobs", "jobs/{id}", "jobs/{id}/cancel")
        ]

        def sent(**labels):
            return int(sum(service.metric("mcpricer_request_seconds_count", route=own, **labels) for own in routes))

        by_status = {status: sent(status=status) for status in ("200", "202", "404", "422", "500")}
        print(f"{sent():,} requests to /v1, among them {by_status}.")
        eventually(lambda: not service.metric("mcpricer_queue_depth"), seconds=600)
        assert 2 * (by_status["200"] + by_status["202"]) >= sent()
        assert '"level": "ERROR"' not in service.log.read_text()


def big_book(folder):
    """At the limits: the most trades under the most scenarios."""
    trades = [{"contract": option("european", strike=60 + k / 125, expiry=0.25 * (1 + k % 8))} for k in range(10_000)]
    body = {
        "model": BLACK_SCHOLES,
        "trades": trades,
        "scenarios": [{"spot_shift": (k - 50.5) / 250} for k in range(100)],
    }
    with Service(folder) as service, closing(sqlite3.connect(folder / "data" / "jobs.db")) as database:
        front, started, waits, sizes = psutil.Process(service.process.pid), time.perf_counter(), [], []
        job_id = service.http.post("/v1/portfolio", json=body).json()["id"]
        while (row := database.execute(_STATE).fetchone())[0] is None:
            sizes.append((row[1] or 0, front.memory_info().rss))
            asked = time.perf_counter()
            service.http.get("/healthz").raise_for_status()
            waits.append(1e3 * (time.perf_counter() - asked))
            time.sleep(0.05)
        seconds, result = time.perf_counter() - started, service.result(job_id)
        assert not any(own["left_out_count"] for own in result["scenarios"])
    checkpoint, memory = np.max(sizes, axis=0) / 2**20
    print(f"{seconds:.0f} s, {row[2]} attempt(s), checkpoints to {checkpoint:.0f} MB, HTTP process {memory:.0f} MB.")
    print(f"/healthz: p99 {figure(np.percentile(waits, 99))} ms, slowest {figure(max(waits))} ms.")


if __name__ == "__main__":
    drills = {drill.__name__: drill for drill in (kills, busy, memory, schema, big_book)}
    for chosen in sys.argv[1:] or drills:
        with tempfile.TemporaryDirectory() as scratch:
            drills[chosen](Path(scratch))
