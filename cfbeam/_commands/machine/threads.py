"""How many cores PyTorch's operations take."""

import ctypes
from contextlib import suppress
from pathlib import Path

import torch


def use_threads(count: int) -> None:
    """Set the count for the calling thread, through OpenMP and MKL where PyTorch has them.

    `torch.set_num_threads` is the last resort: after it, a batched `torch.linalg.solve` of 150 unknowns or more can
    hang or be wrong under MKL, in users' code too and for the rest of the process.
    """
    if torch.get_num_threads() == count:
        return
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
        library.omp_set_num_threads(count)
        library.MKL_Set_Num_Threads_Local(1 if count == 1 else 0)  # 0 follows OpenMP; more has that fault too
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)
