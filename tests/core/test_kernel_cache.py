import os
import subprocess
import sys

import pytest

PROGRAM = """
from pricing.jit import compile_kernels, kernel

@kernel
def double(x: float) -> float:
    return 2 * x

compile_kernels()
print(double(2.0))
"""


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 0), ("nbc", 100)])
@pytest.mark.long
def test_a_damaged_file_is_compiled_again(tmp_path, suffix, kept):
    def run():
        environment = os.environ | {"MCPRICER_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, tmp_path / "program.py"], env=environment, text=True)

    (tmp_path / "program.py").write_text(PROGRAM)
    run()
    [file] = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, kept)
    assert run() == "4.0\n"
    assert file.stat().st_size > kept
