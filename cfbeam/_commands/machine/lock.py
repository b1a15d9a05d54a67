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

LOCK = ".lock"  # held with `flock`
OWNER = ".owner"  # where that fails, this file names the host and the process of the live run
_HEARTBEAT_SECONDS = 15.0  # the owner touches its file this often
_STALE_SECONDS = 120.0  # and counts as dead when it has not for this long

Release = Callable[[], None]


def acquire(folder: Path) -> Release | None:
    """A function that releases the lock, or None if a live run holds it. A killed run's lock frees itself."""
    if sys.platform == "win32":
        return _acquire_on_windows(folder)
    import fcntl

    if _owner_lives(folder / OWNER):  # a node without flock may share this folder
        return None
    file = (folder / LOCK).open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        file.close()
        if error.errno in (errno.EAGAIN, errno.EACCES):  # another run holds it
            return None
        return _claim(folder / OWNER)
    return file.close


def _acquire_on_windows(folder: Path) -> Release | None:
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        return None
    return lock.release


def _owner_lives(path: Path) -> bool:
    """On this machine its process is asked. On another, its file must have been touched lately."""
    try:
        host, _, process = path.read_text().partition(" ")
        age = time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return False
    is_local = host == socket.gethostname() and process.isdigit()
    if is_local and not _process_exists(int(process)):
        return False
    return age < _STALE_SECONDS


def _process_exists(process: int) -> bool:
    try:
        os.kill(process, 0)  # 0 sends no signal
    except ProcessLookupError:
        return False
    except PermissionError:  # it is another user's
        return True
    return True


def _claim(path: Path) -> Release | None:
    """Become the owner, and keep the file fresh until the release."""
    if not _owner_lives(path) and path.exists():
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        return None
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    def release() -> None:
        released.set()
        path.unlink(missing_ok=True)

    threading.Thread(target=beat, daemon=True).start()
    return release
