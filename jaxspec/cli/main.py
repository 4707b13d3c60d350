"""The entry point: parse the arguments, run a command, and turn its errors into messages."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxspec import __version__
from jaxspec.cli import cache, coherence, demo, psd, study

_COMMANDS = {
    "demo": (demo, "estimate the spectrum of the bundled sunspot record"),
    "psd": (psd, "estimate the spectrum of a record in a file"),
    "coherence": (coherence, "estimate the coherence of two columns of a file"),
    "study": (study, "reproduce the paper's experiments"),
}


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags are off, since a new flag would break the scripts that used one.
    parser = argparse.ArgumentParser(
        "jaxspec", description="Kernel-based maximum-entropy spectra.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxspec {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, text) in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        module.add_arguments(command)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxspec: warning: {message}", file=sys.stderr)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return "not enough memory" if isinstance(error, MemoryError) else str(error)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            cache.enable()
            _COMMANDS[args.command][0].run(args)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"jaxspec: error: {_cause(error)}", file=sys.stderr)
        return 1
    return 0
