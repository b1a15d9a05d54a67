"""A run's folder: one live run at a time, and never two different runs."""

import itertools
import json
import platform
import time
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import torch

import cfbeam
from cfbeam.errors import InputError
from cfbeam.io.files import PARTIAL, write_text
from cfbeam.runs.options import Options

FORMAT = 1
_LOCK, _RECORD = ".lock", "run.json"


class RunFolder:
    """Opens or resumes the folder `options.out`, and holds its lock until `close`. The system frees it on a kill.

    `inputs` are what the results depend on besides the options, such as the hashes of files and models.
    """

    def __init__(self, options: Options, inputs: Mapping[str, str], command: str) -> None:
        self.path = options.out or _new_folder(command)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file, not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        present = {entry.name for entry in self.path.iterdir()} - {_LOCK, _RECORD + PARTIAL}
        if present and _RECORD not in present:
            raise InputError(f"{self.path} holds other files and no run; choose a new or empty --out")
        self._lock = filelock.FileLock(self.path / _LOCK)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"another run is using {self.path}; wait for it, or choose another --out") from None
        try:
            self._record(options, dict(inputs), command)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.release()

    def _record(self, options: Options, inputs: dict[str, str], command: str) -> None:
        file, versions = self.path / _RECORD, _versions()
        record: dict[str, Any] = {"format": FORMAT, "command": command, "config": options.recorded()}
        record |= {"inputs": inputs, "versions": []}
        if file.exists():
            try:
                record = json.loads(file.read_bytes())
                difference = _difference(record, options, inputs, command)
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise InputError(f"{file} is damaged or is not cfbeam's; choose another --out") from error
            if difference:
                raise InputError(f"{self.path} holds a different run: {difference}. Choose another --out")
        if versions not in record["versions"]:
            write_text(file, json.dumps(record | {"versions": [*record["versions"], versions]}, indent=2))
        if not (self.path / "config.yaml").exists():
            write_text(self.path / "config.yaml", options.to_yaml())


def _difference(record: dict[str, Any], options: Options, inputs: dict[str, str], command: str) -> str | None:
    if record["format"] != FORMAT:
        return f"its format {record['format']} needs a newer cfbeam"
    if record["command"] != command:
        return f"it was made by cfbeam.{record['command']}"
    # Parsing the old config gives options that are newer than the run their defaults.
    before, now = options.create(**record["config"]).recorded(), options.recorded()
    for name in before | now:
        moved_file = name in inputs and name in record["inputs"] and isinstance(getattr(options, name, None), Path)
        if before.get(name) != now.get(name) and not moved_file:
            return f"{name} was {before.get(name, 'not set')} and is now {now.get(name, 'not set')}"
    changed = (name for name in record["inputs"] | inputs if record["inputs"].get(name) != inputs.get(name))
    return next((f"{name} has changed" for name in changed), None)


def _new_folder(command: str) -> Path:
    stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in itertools.count():
        path = Path("runs", f"{stem}-{attempt}" if attempt else stem)
        path.parent.mkdir(exist_ok=True)
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path


def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "lightning", "numba")}
    own = {"cfbeam": cfbeam.__version__, "python": platform.python_version()}
    return {"torch": str(torch.__version__)} | packages | own
