"""The service under abuse, on loopback: `make drills`, or `make drills ARGS="kills busy"`."""

import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.latency import EUROPEAN, latencies, requests_a_second
from benchmarks.report import figure
from tests.support.fuzz import fuzz
from tests.support.requests import ASIAN_60, CEV, HESTON, MAX_CALL, PLAIN, assets, digits, option, request
from tests.support.service import Service, eventually, is_alive


def kills(folder):
    kinds = [
        request(ASIAN_60, paths=2_000_000, **PLAIN),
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
        processes = [psutil.Process(service.process.pid), *service.workers()]
        for done in range(20_000, 100_001, 20_000):
            requests_a_second(service, 20_000, clients=5)
            print(
                f"After {done:,} requests: {sum(p.memory_info().rss for p in processes) / 2**20:.1f} MB in all.",
                flush=True,
            )


def schema(folder):
    with Service(folder, wait_seconds=0.5) as service:
        finished = fuzz(service, examples=1_300)
        sent = {
            status: service.metric("mcpricer_request_seconds_count", status=status)
            for status in ("200", "202", "422", "500")
        }
        print(f"{service.metric('mcpricer_request_seconds_count'):,.0f} requests, among them {sent}.")
        assert finished.returncode == 0, finished.stdout


if __name__ == "__main__":
    drills = {drill.__name__: drill for drill in (kills, busy, memory, schema)}
    for chosen in sys.argv[1:] or drills:
        with tempfile.TemporaryDirectory() as scratch:
            drills[chosen](Path(scratch))
