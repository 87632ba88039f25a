import pytest

from tests.support.fuzz import fuzz
from tests.support.service import Service


@pytest.mark.failure
def test_no_request_breaks_the_service_or_its_schema(tmp_path):
    with Service(tmp_path, workers=1, wait_seconds=0.5) as service:
        finished = fuzz(service, examples=15)
        assert finished.returncode == 0, finished.stdout
        assert service.metric("mcpricer_request_seconds_count", status="422") > 20
        refused = service.metric("mcpricer_request_seconds_count", status="422")
        finished = fuzz(service, examples=8, valid=True)
        assert finished.returncode == 0, finished.stdout
        assert service.metric("mcpricer_request_seconds_count", status="422") - refused < 0.5 * 5 * 8
        assert '"level": "ERROR"' not in service.log.read_text()
