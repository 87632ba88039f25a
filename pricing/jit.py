"""Compiling kernels with numba, and caching them on disk."""

import hashlib
import inspect
import math
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, get_args

import numba
import numpy as np
from filelock import FileLock, Timeout
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

# No reassociation: the vector functions round by adding and subtracting a large constant.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
_SCALARS = {int: "int64", float: "float64", bool: "boolean"}
_SHARED_SOURCES = (
    "jit.py",
    "sampling/vector_math.py",
    "sampling/lanes.py",
    "sampling/nets.py",
    "sampling/philox.py",
    "models/chi_squared.py",
    "models/heston_schemes.py",
    "models/lamperti.py",
    "models/local_steps.py",
    "models/step_tables.py",
    "market/dividends.py",
    "contracts/script/instructions.py",
    "contracts/script/interpreter.py",
    "contracts/script/branches.py",
)
_HEAP_BYTES = 30 * 2**20
_uncompiled: list[Any] = []


@cache
def cache_folder() -> Path:
    """The first writable place for compiled kernels."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("MCPRICER_CACHE_DIR") or Path(home, "mcpricer"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="mcpricer-"))
    return folder


@cache
def _folder_for(source: str) -> str:
    # numba keys its cache on the CPU and the kernel's own file, but misses helpers inlined from other files.
    files = [Path(source), *(Path(__file__).parent / name for name in _SHARED_SOURCES)]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return str(cache_folder() / digest.hexdigest()[:16])


def inline(function: Function) -> Function:
    """A scalar helper, inlined so that the loop around it can vectorise."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """A compiled loop over paths, with only the signatures that its annotations give."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, _folder_for(inspect.getfile(function))
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous
    _uncompiled.append(dispatcher)
    return cast(Function, dispatcher)


def _cached_files(function: Callable[..., Any]) -> list[Path]:
    return list(Path(_folder_for(inspect.getfile(function))).rglob(f"*.{function.__qualname__}-*"))


def _compile(dispatcher: Any) -> None:
    function = dispatcher.py_func
    hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = "(" + "".join(f"{_SCALARS.get(hint) or get_args(hint)[1]}, " for hint in hints) + ")"
    for precise in dict.fromkeys(signature.replace("real", real) for real in ("float64", "float32")):
        _compile_for(dispatcher, precise)
    dispatcher.disable_compile()


def _compile_for(dispatcher: Any, signature: str) -> None:
    try:
        dispatcher.compile(signature)
    except Exception:
        # A crash or a full disk can leave a file of the cache empty or cut short, and numba may then raise anything.
        # If only saving failed, the kernel is there already.
        for file in _cached_files(dispatcher.py_func):
            file.unlink(missing_ok=True)
        with suppress(OSError):
            dispatcher.compile(signature)


def _package_of(dispatcher: Any) -> str:
    return dispatcher.py_func.__module__.rpartition(".")[0]


def must_compile() -> bool:
    """Whether a kernel that has been imported is in no cache, so that `compile_kernels` will take minutes."""
    return any(not _cached_files(dispatcher.py_func) for dispatcher in _uncompiled)


def compile_kernels() -> None:
    """Compile or load every kernel imported so far. After this no call can start the compiler."""
    if not _uncompiled:
        return
    # Once it has freed a block this large, glibc keeps freed tiles for the next, and does not map each one anew.
    np.empty(_HEAP_BYTES, np.uint8)
    # Processes that start together share the work. Each passes over the packages that another is compiling, and then
    # waits for those. A lock covers a whole package, since compiling a kernel also compiles those that it calls there.
    for seconds_to_wait in (0, math.inf):
        for package in dict.fromkeys(map(_package_of, _uncompiled)):
            with suppress(Timeout), FileLock(cache_folder() / f"{package}.lock", timeout=seconds_to_wait):
                for dispatcher in [kernel for kernel in reversed(_uncompiled) if _package_of(kernel) == package]:
                    _compile(dispatcher)
                    _uncompiled.remove(dispatcher)


_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Tiles are too small to share between threads, and threads would change the order of sums."""
    return _thread_pools().limit(limits=1, user_api="blas")
