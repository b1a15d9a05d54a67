"""One live run per folder, also on file systems without `flock`."""

import errno
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import filelock

LOCK = ".lock"
OWNER = ".owner"
_HEARTBEAT, _STALE = 15.0, 120.0  # seconds


def acquire(folder: Path) -> Callable[[], None] | None:
    """A function that releases the lock, or None if a live run holds it. A killed run's lock frees itself."""
    if sys.platform == "win32":
        lock = filelock.FileLock(folder / LOCK)
        with suppress(filelock.Timeout):
            lock.acquire(timeout=0)
            return lock.release
        return None
    import fcntl

    if _owner_lives(folder / OWNER):  # a node without flock may share this folder
        return None
    file = (folder / LOCK).open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        file.close()
        return None if error.errno in (errno.EAGAIN, errno.EACCES) else _claim(folder / OWNER)
    return file.close


def _owner_lives(path: Path) -> bool:
    """On this machine its process is asked. On another, its file must have been touched lately."""
    try:
        host, _, process = path.read_text().partition(" ")
        age = time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return False
    if host == socket.gethostname() and process.isdigit():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return age < _STALE


def _claim(path: Path) -> Callable[[], None] | None:
    if not _owner_lives(path) and path.exists():
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        return None
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(path)

    def release() -> None:
        released.set()
        path.unlink(missing_ok=True)

    threading.Thread(target=beat, daemon=True).start()
    return release
