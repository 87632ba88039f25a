import json
import logging
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service import server
from service.cpus import usable_cpus
from service.jobs.store import QueueFullError, Store, Submission
from service.settings import Settings
from service.shares import Shares
from tests.serving.conftest import ENDLESS, QUICK, assert_problem
from tests.support.service import Service, eventually

FIRST, SECOND = ({"Authorization": f"Bearer {key}"} for key in ("first-secret", "second-secret"))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    # Either key may take three quarters of each.
    limits = {"max_queued_jobs": 4, "max_in_flight": 4, "max_body_bytes": 100_000, "max_bytes_in_flight": 200_000}
    limits |= {"path_prefix": "desk/pricer/", "keep_alive_seconds": 1}
    with Service(
        tmp_path_factory.mktemp("guarded"), workers=1, api_keys="first-secret, second-secret", **limits
    ) as service:
        yield service


@pytest.mark.long
@pytest.mark.parametrize(
    "header", ["", "Bearer", "Bearer wrong-secret", "Basic first-secret", "first-secret", b"Bearer \xff"]
)
def test_a_key_is_needed(guarded, header):
    reply = guarded.http.post("/v1/price", json=QUICK, headers={"Authorization": header})
    assert_problem(reply, 401)
    assert reply.headers["www-authenticate"] == "Bearer"
    assert "secret" not in guarded.log.read_text()


def test_a_key_sees_only_its_own_jobs(guarded):
    job_id, twin = (guarded.submit(QUICK, **key, **{"Idempotency-Key": "same"}) for key in (FIRST, SECOND))
    assert job_id != twin
    for verb, suffix in (("GET", ""), ("POST", "/cancel"), ("DELETE", "")):
        assert_problem(guarded.http.request(verb, f"/v1/jobs/{job_id}{suffix}", headers=SECOND), 404)
    for own, key in ((job_id, FIRST), (twin, SECOND)):
        assert guarded.http.get(f"/v1/jobs/{own}?wait=60", headers=key).json()["status"] == "succeeded"
    assert [job["id"] for job in guarded.http.get("/v1/jobs", headers=SECOND).json()["jobs"]] == [twin]
    assert not any(b"secret" in file.read_bytes() for file in (guarded.log, *(guarded.folder / "data").iterdir()))


@pytest.mark.long
def test_one_key_cannot_fill_the_queue_or_the_requests_in_flight(guarded):
    jobs = [guarded.submit(ENDLESS, **FIRST) for _ in range(3)]
    assert_problem(guarded.http.post("/v1/jobs", json=QUICK, headers=FIRST), 429, "queue")
    assert guarded.metric("mcpricer_queue_depth") == 3
    with ThreadPoolExecutor() as threads:
        for job_id in jobs:
            threads.submit(guarded.http.get, f"/v1/jobs/{job_id}?wait=3", headers=FIRST)
        eventually(lambda: guarded.metric("mcpricer_requests_in_flight") == 3)
        assert_problem(guarded.http.post("/v1/price", json=QUICK, headers=FIRST), 429, "in flight")
        other = guarded.submit(QUICK, **SECOND)
    assert guarded.http.get(f"/v1/jobs/{other}?wait=60", headers=SECOND).json()["status"] == "succeeded"
    for job_id in jobs:
        guarded.http.post(f"/v1/jobs/{job_id}/cancel", headers=FIRST)
    assert guarded.http.post("/v1/price", json=QUICK, headers=FIRST).status_code == 200


def test_the_bytes_in_flight_are_limited(guarded):
    body = json.dumps(QUICK).ljust(90_000)
    heading = f"POST /v1/price HTTP/1.1\r\nHost: x\r\nAuthorization: {FIRST['Authorization']}\r\n"
    address = ("127.0.0.1", guarded.port)
    with socket.create_connection(address) as slow, socket.create_connection(address) as also_slow:
        # Each is too small to be refused itself, in whatever order the service reads the bodies.
        for own in (slow, also_slow):
            own.sendall(f"{heading}Content-Length: 90000\r\n\r\n{body[:32_000]}".encode())
        refusal = eventually(lambda: (r := guarded.http.post("/v1/price", content=body, headers=FIRST)).is_error and r)
        assert_problem(refusal, 429, "bytes")
        assert guarded.http.post("/v1/price", json=QUICK, headers=FIRST).status_code == 200
        assert guarded.http.post("/v1/price", content=body, headers=SECOND).status_code == 200
    assert eventually(lambda: guarded.http.post("/v1/price", content=body, headers=FIRST).status_code == 200)


def test_the_bytes_in_the_queue_are_limited_and_keys_take_turns(tmp_path):
    store = Store(Settings(data_dir=tmp_path, api_keys="a,b", max_queued_bytes=400))
    for _ in range(3):
        store.add(Submission("a", "price", b" " * 100))
    with pytest.raises(QueueFullError):
        store.add(Submission("a", "price", b" "))
    last = store.add(Submission("b", "price", b" " * 100))
    store.claim(*store.waiting([], 1))
    assert [lease.id for lease in store.waiting([], 1)] == [last]


@given(st.integers(1, 40), st.integers(1, 5), st.lists(st.integers(0, 4), max_size=100))
def test_shares_keep_the_limit_and_each_keys_part(limit, keys, asking):
    shares, held = Shares(limit, keys), Counter()
    for owner in (own % keys for own in asking):
        held[owner] += (admitted := shares.admits(held, owner, 1))
        assert admitted or held[owner] >= (limit if keys == 1 else max(limit // (2 * keys), 1))
    assert held.total() <= max(limit, keys)


@pytest.mark.parametrize("start", ["/desk/pricer", ""], ids=["passed on", "stripped"])
def test_a_path_prefix(guarded, start):
    assert_problem(guarded.http.post(f"{start}/v1/price", json=QUICK), 401)
    reply = guarded.http.post(f"{start}/v1/jobs", json=QUICK, headers=FIRST)
    assert reply.headers["location"] == f"/desk/pricer/v1/jobs/{reply.json()['id']}"
    assert guarded.http.get(reply.headers["location"] + "?wait=60", headers=FIRST).json()["status"] == "succeeded"
    assert guarded.http.get(f"{start}/openapi.json").json()["servers"] == [{"url": "/desk/pricer"}]
    assert guarded.http.get(f"{start}/assets/api.js").is_success
    assert guarded.http.get("/desk/pricer").headers["location"].endswith("/desk/pricer/")


@pytest.mark.long
def test_an_idle_connection_is_closed_after_the_keep_alive(guarded):
    with socket.create_connection(("127.0.0.1", guarded.port), timeout=60) as idle:  # the default is longer still
        idle.sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
        assert b"".join(iter(lambda: idle.recv(4_096), b"")).endswith(b'{"status":"ok"}')


def test_a_kubernetes_service_link_is_no_port(monkeypatch):
    monkeypatch.setenv("MCPRICER_PORT", "tcp://127.0.0.1:80")
    assert Settings().port == 8000


@pytest.mark.parametrize(
    ("host", "keys", "warned"),
    [("127.0.0.1", None, False), ("::1", None, False), ("0.0.0.0", None, True), ("0.0.0.0", "k", False)],
)
def test_a_wide_bind_without_keys_is_warned_of(caplog, host, keys, warned):
    with caplog.at_level(logging.WARNING):
        server.warn_if_open(Settings(host=host, api_keys=keys))
    assert ("NO API KEYS" in caplog.text) == warned


def test_a_cgroup_quota_limits_the_workers(tmp_path):
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert usable_cpus(tmp_path) == usable_cpus(tmp_path / "none")
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert usable_cpus(tmp_path) == 1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/box", {"pod/cpu.max": "50000 100000", "pod/box/cpu.max": "max 100000"}),
        ("3:cpu,cpuacct:/pod/box", {"cpu/pod/box/cpu.cfs_quota_us": "900", "cpu/pod/box/cpu.cfs_period_us": "1000"}),
    ],
)
def test_so_does_a_nested_one(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr("os.sched_getaffinity", lambda _pid: range(8), raising=False)
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (usable_cpus(tmp_path, tmp_path / "own"), usable_cpus(tmp_path, tmp_path / "none")) == (1, 8)
