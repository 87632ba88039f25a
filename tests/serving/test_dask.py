"""Blocks on a real Dask cluster, over TLS on loopback."""

import datetime
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import pricing
from pricing.estimation.run import Run
from service.work import answer
from tests.serving.conftest import QUICK, SECONDS_LONG
from tests.support.requests import digits
from tests.support.service import Service, eventually, free_port


def self_signed(folder):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    (folder / "tls.pem").write_bytes(
        certificate.public_bytes(pem)
        + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "tls.pem")


class Cluster:
    def __init__(self, folder):
        self.folder, self.port, self.pem, self.started = folder, free_port(), self_signed(folder), []
        self.address = f"tls://127.0.0.1:{self.port}"
        self.settings = {"dask_scheduler": self.address} | {
            f"dask_tls_{part}": self.pem for part in ("ca_file", "cert", "key")
        }

    def _dask(self, *arguments, **environment):
        common = ["--host", "127.0.0.1", "--protocol", "tls", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        common += [word for part in ("ca-file", "cert", "key") for word in (f"--tls-{part}", self.pem)]
        with (self.folder / "dask.log").open("ab") as log:
            command = [sys.executable, "-m", "dask", *arguments, *common]
            self.started.append(
                subprocess.Popen(command, cwd=self.folder, env=os.environ | environment, stdout=log, stderr=log)
            )
        return self.started[-1]

    def scheduler(self):
        return self._dask("scheduler", "--port", str(self.port))

    def worker(self, **environment):
        return self._dask("worker", self.address, "--nthreads", "1", "--no-nanny", **environment)


@pytest.fixture
def cluster(tmp_path):
    yield (made := Cluster(tmp_path))
    for process in made.started:
        process.kill()
        process.wait()


def state(service):
    return service.http.get("/readyz").json().get("dask", "")


@pytest.mark.long
def test_a_job_outlives_a_worker_and_the_scheduler(tmp_path, cluster, calm):
    scheduler, workers = cluster.scheduler(), [cluster.worker(), cluster.worker()]

    def more_blocks_on_dask():
        before = service.metric("mcpricer_blocks_total", executor="dask")
        return eventually(lambda: service.metric("mcpricer_blocks_total", executor="dask") > before + 30)

    with Service(tmp_path, workers=1, **cluster.settings) as service:
        eventually(lambda: state(service) == "ok")
        job_id = service.submit(SECONDS_LONG)
        more_blocks_on_dask()
        workers[0].kill()
        more_blocks_on_dask()
        scheduler.kill()
        assert service.job(job_id)["status"] == "running"
        assert digits(service.result(job_id)) == calm
        assert eventually(lambda: "cannot be reached" in state(service))

        workers[1].kill()
        cluster.scheduler()
        cluster.worker()
        eventually(lambda: state(service) == "ok")
        before = service.metric("mcpricer_blocks_total", executor="dask")
        assert digits(service.result(service.submit(QUICK))) == digits(pricing.price(QUICK))
        assert service.metric("mcpricer_blocks_total", executor="dask") > before


@pytest.mark.long
def test_a_book_spreads_over_the_cluster_and_outlives_the_service(tmp_path, cluster):
    desk = json.loads((Path(__file__).parents[2] / "examples" / "portfolio" / "desk.json").read_text())
    desk["method"] = {"rel_tolerance": 1.5e-3}
    cluster.scheduler()
    cluster.worker()

    def figures(found):
        return found["total"], found["scenarios"], [digits(own["result"]) for own in found["trades"]]

    with Service(tmp_path, workers=1, **cluster.settings) as service:
        eventually(lambda: state(service) == "ok")
        job_id = service.http.post("/v1/portfolio", json=desk, headers={"Prefer": "respond-async"}).json()["id"]
        eventually(lambda: service.job(job_id)["progress"] > 0.3)
        assert service.job(job_id)["status"] == "running"
        assert service.metric("mcpricer_blocks_total", executor="dask") > 0
        service.stop(signal.SIGKILL)
        assert figures(service.start().result(job_id)) == figures(json.loads(answer("portfolio", desk, Run())))


@pytest.mark.failure
def test_a_worker_of_another_release_is_refused(tmp_path, cluster):
    other = shutil.copytree(Path(pricing.__file__).parent, tmp_path / "other" / "pricing")
    (other / "version.py").write_text('VERSION = "0.9"\n')
    cluster.scheduler()
    cluster.worker(PYTHONPATH=str(other.parent))
    with Service(tmp_path, workers=1, **cluster.settings) as service:
        eventually(lambda: "version mismatch" in state(service))
        assert digits(service.result(service.submit(QUICK))) == digits(pricing.price(QUICK))
        assert service.metric("mcpricer_blocks_total", executor="dask") == 0


@pytest.mark.failure
def test_a_frozen_worker_is_reported_and_passed_over_until_it_wakes(tmp_path, cluster):
    cluster.scheduler()
    worker = cluster.worker()
    with Service(tmp_path, workers=1, **cluster.settings) as service:
        eventually(lambda: state(service) == "ok")
        worker.send_signal(signal.SIGSTOP)
        result = service.result(service.submit(QUICK | {"method": {"max_seconds": 15}}))
        assert digits(result) == digits(pricing.price(QUICK))
        assert "1 worker(s) have stopped answering" in state(service)
        worker.send_signal(signal.SIGCONT)
        eventually(lambda: state(service) == "ok")
