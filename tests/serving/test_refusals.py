"""A refusal costs about as much as its body, and says little."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from pricing.estimation.run import Run
from service.work import answer
from tests.support.requests import BLACK_SCHOLES, option


@pytest.mark.long
def test_bad_numbers_dates_lists_and_json_are_refused_within_caps():
    # The caps are far above linear cost, and far below that of backtracking or of an error for each entry.
    size, count, seconds, megabytes = 2_000_000, 150, 60, 150
    command = [sys.executable, "-m", "tests.support.refusals", *map(str, (size, count, seconds, megabytes))]
    finished = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    assert int(finished.stdout) < 2_000


@pytest.mark.long
def test_a_book_of_bad_trades_has_a_bounded_answer():
    trades = [{"id": f"{k:0200}", "a": 1, "b": 1, "c": 1} for k in range(9_999)]
    given = {"type": "given_paths", "spot": 100, "rate": 0, "times": [1], "values": [[90], [120]]}
    trades.append({"id": "not revalued", "contract": option("european"), "model": given})
    body = {"model": BLACK_SCHOLES, "trades": trades, "scenarios": [{"spot_shift": 0.01}] * 100}
    text = answer("portfolio", body, Run())
    found = json.loads(text)
    assert len(text) < 7 * len(json.dumps(body))
    assert len(found["total"]["left_out"]) == 9_999
    assert [len(found["trades"][k]["error"]["errors"]) for k in (0, -2)] == [3, 1]
    assert {(own["left_out_count"], own["left_out"][-1]) for own in found["scenarios"]} == {(10_000, "not revalued")}
