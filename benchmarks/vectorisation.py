"""Whether each kernel's loops vectorise, on this CPU and with AVX2 alone."""

import inspect
import json
import os
import re
import subprocess
import sys
import tempfile

from benchmarks.report import table

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2,+sse4.2"}


def _widest_registers():
    from pricing import engine, jit

    kernels = list(jit._uncompiled)
    engine.compile_kernels()
    for kernel in kernels:
        packed = re.findall(
            r"v(?:fn?m\w+|add|mul|max|sub|cmp\w*)pd\s.*?%([yz])mm|vpmuludq.*%([yz])mm",
            kernel.inspect_asm(kernel.signatures[0]),
        )
        width = max((a + b for a, b in packed), default="")
        yield (
            f"{inspect.getmodule(kernel.py_func).__name__.rpartition('.')[2]}.{kernel.__name__}",
            {"": 0, "y": 256, "z": 512}[width],
        )


def kernels():
    rows = []
    for name, environment in (("this one", {}), ("AVX2 alone", _AVX2)):
        with tempfile.TemporaryDirectory() as empty:  # cached kernels cannot be disassembled
            command, environment = (
                [sys.executable, "-m", __name__],
                os.environ | environment | {"MCPRICER_CACHE_DIR": empty},
            )
            widths = json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
        scalar = [kernel for kernel, width in widths.items() if not width]
        rows.append((name, f"{len(widths) - len(scalar)} of {len(widths)}", max(widths.values()), ", ".join(scalar)))
    table("Kernels with packed arithmetic", ["CPU", "kernels", "bits", "scalar"], rows)


if __name__ == "__main__":
    print(json.dumps(dict(_widest_registers())))
