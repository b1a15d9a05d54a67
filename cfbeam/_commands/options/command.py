"""From the command line to options, and from failures to one message and an exit status."""

import argparse
import logging
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from tqdm import tqdm

import cfbeam
from cfbeam._commands.options.common import Options
from cfbeam._commands.options.values import path, real, switch, watts
from cfbeam._numerics.memory import is_out_of_memory
from cfbeam.errors import InputError, unknown

Kind = TypeVar("Kind", bound=Options)
_GROUPS = ("network", "processing", "run", "your data", "physics")
_PLACEHOLDERS: dict[Any, str] = {path: "PATH", real: "NUMBER", watts: "POWER", switch: "[true|false]"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


class _Help(argparse.RawDescriptionHelpFormatter):
    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        # Every flag collects all its values, so that a surplus gets a clear message. The help shows the real count.
        return str(action.metavar)


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(record.getMessage(), file=sys.stderr)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _parser(kind: type[Options], program: str, description: str) -> _Parser:
    parser = _Parser(program, "%(prog)s [flags]", description, formatter_class=_Help, allow_abbrev=False)
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # so that -10dBm and -1e-3 are values
    parser.add_argument("--version", action="version", version=f"cfbeam {cfbeam.__version__}")
    parser.add_argument("--config", metavar="FILE", help="YAML with the flags as keys; flags override it")
    groups = {name: parser.add_argument_group(name) for name in _GROUPS}
    groups["physics"].description = "Each overrides one of the scenario's parameters."
    for name, (default, read, group, meaning) in kind.declared().items():
        several = isinstance(default, tuple)
        if default not in (None, ()) and read is not switch:
            meaning += f" (default: {' '.join(default) if several else default})"
        groups[group].add_argument(
            _flag(name),
            action="extend" if name == "sweep" else "store",
            nargs="*" if read is switch else "+",
            metavar=_PLACEHOLDERS.get(read, "X") + " ..." * several,
            help=meaning.replace("%", "%%"),
        )
    return parser


def _parse(kind: type[Kind], program: str, description: str, arguments: Sequence[str] | None) -> Kind:
    given, strangers = _parser(kind, program, description).parse_known_args(arguments)
    if strangers and strangers[0].startswith("-"):
        raise unknown(
            "flag", strangers[0].partition("=")[0], map(_flag, ("config", "help", "version", *kind.declared()))
        )
    if strangers:
        raise InputError(f"{strangers[0]!r} follows no flag. A config is given as --config FILE")
    keywords: dict[str, Any] = {name: True if values == [] else values for name, values in vars(given).items()}
    return kind.create(**keywords)


def _fail(status: int, message: str) -> NoReturn:
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)
    raise SystemExit(status)


def run_command(
    kind: type[Kind], run: Callable[[Kind], object], program: str, description: str, arguments: Sequence[str] | None
) -> None:
    """Exit with 2 for a user's mistake, 1 for a failure of the disk or the memory, and 130 for Ctrl-C."""
    resume = "What was saved is kept; repeat the command with the run's folder as --out to carry on."
    if os.getcwd() not in sys.path:  # so that the installed scripts find users' modules as `python -m` does
        sys.path.append(os.getcwd())
    logger = logging.getLogger("cfbeam")
    messages = _AboveTheBar()
    logger.addHandler(messages)
    try:
        run(_parse(kind, program, description, arguments))
    except InputError as error:
        _fail(2, f"error: {error}")
    except OSError as error:
        _fail(1, f"error: {error}. {resume}")
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        _fail(1, f"error: out of memory; try a smaller --batch or --chunk, or a smaller network. {resume}")
    except KeyboardInterrupt:
        print(f"Stopped. {resume}", file=sys.stderr, flush=True)
        if arguments is None:
            sys.stdout.flush()
            os._exit(130)  # a normal exit would wait for the setups that worker threads have begun
        raise SystemExit(130) from None
    finally:
        logger.removeHandler(messages)
