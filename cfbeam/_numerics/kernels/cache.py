"""Numba's cache made harmless: read-only, full, damaged or shared, it costs a compilation and never a run."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache

from cfbeam._numerics.kernels import Declined, may_compile
from cfbeam._numerics.kernels.lanes import LANES

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_REVISION = f"{LANES}_{zlib.crc32(_SOURCES):x}"


@cache
def _announce(precision: str) -> None:
    logging.getLogger("cfbeam").warning(f"Compiling fast {precision} kernels, once per machine: up to half a minute")


class _Cache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.disk = NullCache()
        with suppress(RuntimeError, OSError):  # no folder is writable, as on some clusters
            self.disk = FunctionCache(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            found = self.disk.load_overload(signature, context)
            # Two writers can give one file name to different signatures.
            if found is not None and tuple(found.signature.args) == tuple(signature):
                return found
        if not may_compile.get():
            raise Declined
        if "complex" in str(first := signature[0]) and getattr(first, "ndim", 0) == 4:
            _announce(str(first.dtype))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for _ in range(2):
            with suppress(Exception):
                return self.disk.save_overload(signature, compiled)
            with suppress(Exception):  # a damaged index would block every later save
                self.disk.flush()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A serial Numba function that releases the GIL."""
    function.__qualname__ += f"_{_REVISION}"  # names the cache's files, as Numba watches only the function's own file
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", **options)
    dispatcher._cache = _Cache(function)
    return dispatcher


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates nothing, and so needs no reference counts, which are atomic and slow."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
