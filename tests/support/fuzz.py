"""schemathesis against our own schema: no 500, and no reply outside the schema."""

import json
import subprocess
import sys
from pathlib import Path

_CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def fuzz(service, examples):
    """The finished process. Work that it leaves queued is dropped with the service."""
    schema = service.http.get("/openapi.json").json()
    # Valid requests may run for a minute each, so the schema that it draws from allows them less.
    schemas = schema["components"]["schemas"]
    for owner, name in (("PriceRequest", "Method"), ("PortfolioRequest", "Method"), ("LossRequest", "Precision")):
        brief = schemas[name]["properties"] | {"max_seconds": {"const": 0.05}}
        schemas[owner]["properties"]["method"] = schemas[name] | {"properties": brief, "required": ["max_seconds"]}
        schemas[owner]["required"].append("method")
    schema["paths"]["/v1/jobs/{id}"]["get"]["parameters"][1]["schema"]["maximum"] = 0.01
    (file := service.folder / "schema.json").write_text(json.dumps(schema))
    options = ["--checks", _CHECKS, "--max-examples", str(examples), "--seed", "1", "--phases", "fuzzing"]
    options += ["--request-timeout", "100", "--suppress-health-check", "all", "--no-shrink", "--continue-on-failure"]
    command = [Path(sys.executable).parent / "schemathesis", "run", file, "--url", service.url, *options]
    return subprocess.run(
        command, cwd=service.folder, capture_output=True, text=True, check=False, timeout=120 + examples
    )
