"""Small requests, and starting up."""

import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from tests.support.requests import ASIAN_60, option, request
from tests.support.service import Service

EUROPEAN = request(option("european"))


def latencies(service, body, count):
    """In milliseconds. The standard library's client leaves the most CPU to the service."""
    connection, text, found = http.client.HTTPConnection("127.0.0.1", service.port), json.dumps(body).encode(), []
    for _ in range(count):
        started = time.perf_counter()
        connection.request("POST", "/v1/price", text)
        reply = connection.getresponse()
        assert reply.status == 200, reply.read()
        reply.read()
        found.append(1e3 * (time.perf_counter() - started))
    return found


def requests_a_second(service, count, clients=6):
    with ThreadPoolExecutor(clients) as threads:
        return (
            count
            / best_of(
                1, lambda: list(threads.map(lambda _: latencies(service, EUROPEAN, count // clients), range(clients)))
            )[0]
        )


def small_requests(service):
    bodies = {
        "European": EUROPEAN,
        "Asian, 12 fixings": request(option("asian", fixings={"count": 12})),
        "Asian, 60 fixings": request(ASIAN_60),
    }
    rows = [
        (name, *map(figure, np.percentile(latencies(service, body, 500), [50, 99]))) for name, body in bodies.items()
    ]
    table("Default requests, two workers", ["request", "p50, ms", "p99, ms"], rows)
    print(
        f"\nSix clients on the same two cores: {figure(requests_a_second(service, 3_000))} European requests a second."
    )


def start_up(folder):
    rows = []
    for name in ("cold", "warm"):
        started = time.perf_counter()
        with Service(folder / "start", cache_dir=folder / "kernels"):
            rows.append((name, figure(time.perf_counter() - started)))
    table("Until /readyz, two workers", ["kernel cache", "seconds"], rows)
