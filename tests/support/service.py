"""A real service in a process of its own, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=90):
    """Its first true value. The limit only stops a hang; nothing is timed."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if found := condition():
                return found
        time.sleep(0.03)
    raise AssertionError("it never happened")


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Service:
    def __init__(self, folder, workers=2, command=(sys.executable, "-m", "service"), environment=None, **settings):
        self.folder, self.port, self.log = folder, free_port(), folder / "service.log"
        folder.mkdir(parents=True, exist_ok=True)
        self.url = f"http://127.0.0.1:{self.port}"
        settings |= {"port": self.port, "workers": workers, "data_dir": folder / "data"}
        self._command, self._environment = command, os.environ | (environment or {})
        self._environment |= {f"MCPRICER_{name.upper()}": str(value) for name, value in settings.items()}
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)

    def start(self, until="/readyz"):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self._command, "serve"], env=self._environment, cwd=self.folder, stdout=log, stderr=log
            )

        def answers():
            assert self.process.poll() is None, self.log.read_text()
            return self.http.get(until).is_success

        eventually(answers, seconds=180)
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(timeout=60)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)
        self.http.close()

    def workers(self):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                found += [child] * ("spawn_main" in " ".join(child.cmdline()))
        return found

    def coordinators(self, with_template=False):
        [template] = [
            c for c in psutil.Process(self.process.pid).children() if "executors.template" in " ".join(c.cmdline())
        ]
        return [template] * with_template + template.children()

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def submit(self, body, **headers):
        reply = self.http.post("/v1/jobs", json=body, headers=headers)
        assert reply.status_code == 202, reply.text
        return reply.json()["id"]

    def job(self, job_id, wait=0):
        return self.http.get(f"/v1/jobs/{job_id}", params={"wait": wait}).json()

    def under_way(self, job_id, share=0.0):
        return eventually(lambda: (job := self.job(job_id))["partial"] and job["progress"] > share and job)

    def result(self, job_id):
        """For as long as it makes progress."""
        job, progress = self.job(job_id, wait=110), 0.0
        while job["status"] == "running" and job["progress"] > progress:
            job, progress = self.job(job_id, wait=110), job["progress"]
        assert job["status"] == "succeeded", job
        return job["result"]

    def answer(self, body, route="price"):
        """Following a job if there is one."""
        reply = self.http.post(f"/v1/{route}", json=body)
        assert reply.is_success, reply.text
        return self.result(reply.json()["id"]) if reply.status_code == 202 else reply.json()
