"""Numba's cache made harmless: read-only, full, damaged or shared, it costs a compilation and never a run."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from cfbeam._numerics import private
from cfbeam._numerics.kernels import Declined, may_compile
from cfbeam._numerics.kernels.lanes import LANES

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_REVISION = f"{LANES}_{zlib.crc32(_SOURCES):x}"


@cache
def _announce(precision: str) -> None:
    logging.getLogger("cfbeam").warning(f"Compiling fast {precision} kernels, once per machine: up to half a minute")


class _ForgivingCache:
    """One function's cache on disk, with every failure taken as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.disk = private.disk_cache(function)

    def load(self, signature: Any, context: Any) -> Any:
        """The stored machine code, or None to let Numba compile it."""
        with suppress(Exception):
            found = self.disk.load_overload(signature, context)
            # Two writers can give one file name to different signatures.
            if found is not None and tuple(found.signature.args) == tuple(signature):
                return found
        if not may_compile.get():
            raise Declined
        first_argument = signature[0]
        if "complex" in str(first_argument) and getattr(first_argument, "ndim", 0) == 4:  # a kernel, not a step
            _announce(str(first_argument.dtype))
        return None

    def save(self, signature: Any, compiled: Any) -> None:
        for _attempt in range(2):
            with suppress(Exception):
                self.disk.save_overload(signature, compiled)
                return
            with suppress(Exception):  # a damaged index would block every later save
                self.disk.flush()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A serial Numba function that releases the GIL."""
    function.__qualname__ += f"_{_REVISION}"  # names the cache's files, as Numba watches only the function's own file
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", **options)
    stored = _ForgivingCache(function)
    private.replace_cache(dispatcher, stored.load, stored.save)
    return dispatcher


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel that allocates nothing, and so needs no reference counts, which are atomic and slow."""
    return kernel(function, **private.WITHOUT_REFERENCE_COUNTS)
