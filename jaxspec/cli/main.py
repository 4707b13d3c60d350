"""The entry point: parse the arguments, run a command, and turn its errors into messages."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from jaxspec import __version__
from jaxspec.cli import advice, interrupt

# Their modules import JAX, which takes seconds, so that waits until Ctrl-C is in hand.
_COMMANDS = {
    "demo": "estimate the spectrum of the bundled sunspot record",
    "psd": "estimate the spectrum of a record in a file",
    "cycles": "list the significant cycles of a record in a file",
    "coherence": "estimate the coherence of two columns of a file",
    "study": "reproduce the paper's experiments",
}


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"jaxspec.cli.{name}")


def _joined(words: Sequence[str]) -> list[str]:
    """Join `--fill` to its value, since argparse would take -1e30 for a flag."""
    rest = iter(words)
    return [f"{x}={y}" if x == "--fill" and (y := next(rest, None)) else x for x in rest]


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags are off, since a new flag would break the scripts that used one.
    parser = argparse.ArgumentParser(
        "jaxspec", description="Kernel-based maximum-entropy spectra.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxspec {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        _module(name).add_arguments(command)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    from tqdm import tqdm

    tqdm.write(
        f"jaxspec: warning: {advice.reworded(message)}", file=sys.stderr
    )  # above any line of progress


def _lacks_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "Out of memory allocating" in str(error)  # JAX's


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return "not enough memory" if _lacks_memory(error) else advice.reworded(error)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. Without `argv`, it also takes over Ctrl-C."""
    if argv is None:
        interrupt.exit_on_interrupt()
    args = _parser().parse_args(_joined(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _module("cache").enable()
            _module(args.command).run(args)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return interrupt.EXIT_CODE
    except Exception as error:
        if not (isinstance(error, ValueError | OSError | ImportError) or _lacks_memory(error)):
            raise
        print(f"jaxspec: error: {_cause(error)}", file=sys.stderr)
        return 1
    return 0
