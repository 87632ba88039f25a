"""Configuration. Each field is also the variable MCPRICER_<NAME>; docs/deployment.md lists them."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from service.cpus import usable_cpus

_BODY_BYTES = 32 * 2**20
# The default limits on bytes are so many bodies of that size, or of a larger one that is allowed.
_BODIES_IN_FLIGHT, _BODIES_IN_THE_QUEUE = 8, 64


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "mcpricer")


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="MCPRICER_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65_535)
    path_prefix: str = Field("", pattern=r"^(/[\w~-][\w.~-]*)*$")
    keep_alive_seconds: int = Field(75, ge=0)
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
    max_body_bytes: int = Field(_BODY_BYTES, ge=1)
    max_queued_jobs: int = Field(10_000, ge=1)
    max_in_flight: int = Field(512, ge=1)
    max_bytes_in_flight: int | None = Field(None, ge=1)
    max_queued_bytes: int | None = Field(None, ge=1)
    # Both databases refuse a value of a gigabyte.
    max_result_bytes: int = Field(256 * 2**20, ge=1, le=900 * 2**20)

    @field_validator("port", mode="before")
    @classmethod
    def _pass_over_a_service_link(cls, port: Any) -> Any:
        """Kubernetes sets MCPRICER_PORT=tcp://… in every pod beside a Service named mcpricer."""
        return cls.model_fields["port"].default if re.match(r"(tcp|udp|sctp)://", str(port)) else port

    @field_validator("path_prefix", mode="before")
    @classmethod
    def _with_one_leading_slash(cls, prefix: str) -> str:
        names = prefix.strip().strip("/")
        if names.partition("/")[0] in ("v1", "assets", "docs", "healthz", "readyz", "metrics"):
            raise ValueError("begins as one of the service's own routes; choose another")
        return names and f"/{names}"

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

    @property
    def most_bytes_in_flight(self) -> int:
        return self.max_bytes_in_flight or _BODIES_IN_FLIGHT * max(self.max_body_bytes, _BODY_BYTES)

    @property
    def most_queued_bytes(self) -> int:
        return self.max_queued_bytes or _BODIES_IN_THE_QUEUE * max(self.max_body_bytes, _BODY_BYTES)

    def unusable(self) -> str | None:
        """What would stop the service from starting, in words that say how to mend it."""
        url = self.database_url.get_secret_value() if self.database_url else ""
        if url and not re.match(r"postgres(ql)?(\+\w+)?://|sqlite:///[^:]", url):
            return "MCPRICER_DATABASE_URL must begin with postgresql:// or sqlite:/// and a file."
        if self.most_queued_bytes < 2 * self.max_body_bytes:
            return "MCPRICER_MAX_QUEUED_BYTES must be at least twice MCPRICER_MAX_BODY_BYTES, or a job might never fit."
        if url.startswith("postgres"):
            from service.jobs.postgres_url import read_postgres_url  # SQLAlchemy would hold up the workers' start

            try:
                read_postgres_url(url)
            except ValueError as error:
                return f"MCPRICER_DATABASE_URL {error}"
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
