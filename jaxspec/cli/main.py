"""The entry point: parse the arguments, run a command, and turn its errors into messages."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from jaxspec.cli import advice, arguments, interrupt


def _module(name: str) -> ModuleType:
    """It imports JAX, which takes seconds, so that waits until Ctrl-C is in hand."""
    return importlib.import_module(f"jaxspec.cli.{name}")


def _joined(words: Sequence[str]) -> list[str]:
    """Join `--fill` to its value, since argparse would take -1e30 for a flag."""
    rest = iter(words)
    return [f"{x}={y}" if x == "--fill" and (y := next(rest, None)) else x for x in rest]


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
    args = arguments.parser().parse_args(_joined(sys.argv[1:] if argv is None else argv))
    # XLA logs pages of false alarms about processor features for each program from the cache.
    # JAX's own warnings still show, such as that a GPU failed to start.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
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
