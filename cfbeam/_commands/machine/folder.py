"""A run's folder: one live run at a time, and never two different runs."""

import itertools
import json
import platform
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import cfbeam
from cfbeam._commands.machine import lock
from cfbeam._commands.options.common import Options
from cfbeam.errors import InputError
from cfbeam.io.files import PARTIAL, existing, write_text

FORMAT = 2
RECORD = "run.json"


class RunFolder:
    """Opens or resumes the folder `options.out`, and holds its lock until `close`.

    `inputs` are what the results depend on besides the options, such as the hashes of files and models. `grown`
    takes the options that the folder holds, and names those in which the new ones only add to them.

    Attributes:
        format_1: the options with which format 1 began this run, if it did.
    """

    def __init__(
        self,
        options: Options,
        inputs: Mapping[str, str],
        command: str,
        grown: Callable[[Any], set[str]] = lambda _: set(),
    ) -> None:
        self.path = options.out or _new_folder(command)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file, not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        present = {entry.name for entry in self.path.iterdir()} - {lock.LOCK, lock.OWNER, RECORD + PARTIAL}
        if present and RECORD not in present:
            raise InputError(f"{self.path} holds other files and no run; choose a new or empty --out")
        if (release := lock.acquire(self.path)) is None:
            raise InputError(f"another run is using {self.path}; wait for it, or choose another --out")
        self.close = release
        try:
            self.format_1 = self._record(options, dict(inputs), command, grown)
        except BaseException:
            self.close()
            raise

    def _record(self, options: Options, inputs: dict[str, str], command: str, grown: Callable[[Any], set[str]]) -> Any:
        file = self.path / RECORD
        versions = _versions()
        record: dict[str, Any] = {"format": FORMAT, "command": command, "config": options.recorded(), "inputs": inputs}
        stored: dict[str, Any] = {"versions": []}
        if file.exists():
            stored = read_record(self.path)
            try:
                difference = _difference(stored, options, inputs, command, grown)
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise InputError(f"{file} is damaged or is not cfbeam's; choose another --out") from error
            if difference:
                raise InputError(f"{self.path} holds a different run: {difference}. Choose another --out")
        if first := stored["config"] if stored.get("format") == 1 else stored.get("format_1_config"):
            record["format_1_config"] = first
        record["versions"] = stored["versions"] + [versions] * (versions not in stored["versions"])
        if not file.exists():  # it marks the folder as a run's, so it comes first
            write_text(file, json.dumps(record, indent=2))
        if record["config"] != stored.get("config") or not (self.path / "config.yaml").exists():
            write_text(self.path / "config.yaml", options.to_yaml())
        if record != stored:
            write_text(file, json.dumps(record, indent=2))
        return first and options.create(**first)


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads(existing(folder / RECORD).read_bytes())
        version = record["format"]
        _ = record["config"].keys()
        _ = list(record["versions"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / RECORD} is damaged or is not cfbeam's") from error
    if version not in (1, FORMAT):
        raise InputError(f"{folder}: its format {version} needs a newer cfbeam")
    return record


def _difference(
    record: dict[str, Any], options: Options, inputs: dict[str, str], command: str, grown: Callable[[Any], set[str]]
) -> str | None:
    if record["command"] != command:
        return f"it was made by cfbeam.{record['command']}"
    # Parsing the old config gives options that are newer than the run their defaults.
    stored = options.create(**record["config"])
    before = stored.recorded()
    now = options.recorded()
    free = grown(stored)
    for name in before | now:
        moved_file = name in inputs and name in record["inputs"] and isinstance(getattr(options, name, None), Path)
        if before.get(name) != now.get(name) and not moved_file and name not in free:
            return f"{name} was {before.get(name, 'not set')} and is now {now.get(name, 'not set')}"
    added = set(now.get("schemes", ())) - set(before.get("schemes", ()))
    changed = (name for name in record["inputs"] | inputs if record["inputs"].get(name) != inputs.get(name))
    return next((f"{name} has changed" for name in changed if name not in added), None)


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
