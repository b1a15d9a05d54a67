"""From the command line to options, and from failures to one message and an exit status."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from cfbeam.errors import InputError, PrecisionWarning, UnservedWarning, unknown
from cfbeam.runs.options import Options
from cfbeam.runs.values import path, real, switch

Kind = TypeVar("Kind", bound=Options)
_GROUPS = ("network", "processing", "run", "your data", "physics")
_PLACEHOLDERS: dict[Any, str] = {path: "PATH", real: "NUMBER", switch: "[true|false]"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


class _Help(argparse.RawDescriptionHelpFormatter):
    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        # Every flag collects all its values, so that a surplus gets a clear message. The help shows the real count.
        return str(action.metavar)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _parser(kind: type[Options], program: str, description: str) -> _Parser:
    parser = _Parser(program, "%(prog)s [flags]", description, formatter_class=_Help, allow_abbrev=False)
    parser.add_argument("--config", metavar="FILE", help="YAML with the flags as keys; flags override it")
    groups = {name: parser.add_argument_group(name) for name in _GROUPS}
    groups["physics"].description = "Each overrides one of the scenario's parameters."
    for name, (default, read, group, meaning) in kind.declared().items():
        several = isinstance(default, tuple)
        if default not in (None, ()) and read is not switch:
            meaning += f" (default: {' '.join(default) if several else default})"
        groups[group].add_argument(
            _flag(name),
            nargs="*" if read is switch else "+",
            metavar=_PLACEHOLDERS.get(read, "X") + " ..." * several,
            help=meaning.replace("%", "%%"),
        )
    return parser


def _parse(kind: type[Kind], program: str, description: str, arguments: Sequence[str] | None) -> Kind:
    given, strangers = _parser(kind, program, description).parse_known_args(arguments)
    if strangers and strangers[0].startswith("-"):
        raise unknown("flag", strangers[0].partition("=")[0], map(_flag, ("config", "help", *kind.declared())))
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
    try:
        with warnings.catch_warnings():
            for category in (PrecisionWarning, UnservedWarning):  # the evaluator counts these in its notes
                warnings.simplefilter("ignore", category)
            run(_parse(kind, program, description, arguments))
    except InputError as error:
        _fail(2, f"error: {error}")
    except (OSError, MemoryError) as error:
        _fail(1, f"error: {str(error) or 'out of memory'}. {resume}")
    except KeyboardInterrupt:
        print(f"Stopped. {resume}", file=sys.stderr, flush=True)
        if arguments is None:
            sys.stdout.flush()
            os._exit(130)  # a normal exit would wait for the setups that worker threads have begun
        raise SystemExit(130) from None
