"""Configuration. Each field is also the variable MCPRICER_<NAME>; docs/deployment.md lists them."""

import math
import os
import re
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

_CGROUP = Path("/sys/fs/cgroup")


def usable_cpus(cgroup: Path = _CGROUP) -> int:
    """The CPUs that this process may run on, or its cgroup's quota if that is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in files).split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "mcpricer")


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="MCPRICER_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65_535)
    workers: int = Field(default_factory=usable_cpus, ge=1, le=1_024)
    data_dir: Path = Field(default_factory=_default_data_dir)
    database_url: SecretStr | None = None
    dask_scheduler: str | None = None
    dask_tls_ca_file: str | None = None
    dask_tls_cert: str | None = None
    dask_tls_key: str | None = None
    api_keys: SecretStr | None = None
    wait_seconds: float = Field(5.0, ge=0)
    lease_seconds: float = Field(6.0, ge=1)
    job_ttl_seconds: float = Field(7 * 86_400, gt=0)
    max_body_bytes: int = Field(32 * 2**20, ge=1)
    max_queued_jobs: int = Field(10_000, ge=1)
    max_in_flight: int = Field(512, ge=1)

    @field_validator("api_keys")
    @classmethod
    def _check_keys(cls, keys: SecretStr | None) -> SecretStr | None:
        if keys is not None and not keys.get_secret_value().strip(", \t\r\n"):
            raise ValueError("holds no key; unset it to run without keys")
        return keys

    @property
    def keys(self) -> list[str]:
        listed = self.api_keys.get_secret_value().split(",") if self.api_keys else []
        return [key.strip() for key in listed if key.strip()]

    def unusable(self) -> str | None:
        """What would stop the service from starting, in words that say how to mend it."""
        url = self.database_url.get_secret_value() if self.database_url else ""
        if url and not re.match(r"postgres(ql)?(\+\w+)?://|sqlite:///[^:]", url):
            return "MCPRICER_DATABASE_URL must begin with postgresql:// or sqlite:/// and a file."
        for wanted, module, extra in (
            (url.startswith("postgres"), "psycopg", "postgres"),
            (self.dask_scheduler, "distributed", "dask"),
        ):
            if wanted and not find_spec(module):
                return f"These settings need the `{extra}` extra. In the checkout, run: pip install '.[{extra}]'"
        try:
            if not url:
                self.data_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            return f"The data folder {self.data_dir} cannot be made ({error.strerror}). Choose another with --data-dir."
        return None
