"""The command's parser, and failures that no input can cause at will."""

import re
from pathlib import Path

import jax
import numpy as np

from jaxspec.api.cycles import FALSE_ALARM
from jaxspec.api.single import KERNEL_NAMES
from jaxspec.cli import advice, arguments, common
from jaxspec.inputs.clock import SECONDS
from jaxspec.runtime.status import Code, Status
from tests.support import main
from tests.test_cli import folder  # noqa: F401


def test_advice_is_in_the_terms_of_the_command_line():
    said = [
        advice.reworded(Status(np.asarray(code)).message)
        for code in Code
        if code != Code.NON_FINITE
    ]
    assert not [x for x in said if re.search(r"\w[=(_]\w", x)]
    both = 'a trend; pass detrend="linear" (--detrend linear on the command line)'
    assert advice.reworded(both) == "a trend; pass --detrend linear"


def test_a_lack_of_memory_is_a_message(monkeypatch, capsys):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr(common.front_door, "checked_fit", fail)
    assert main(["psd", "x.csv"]) == 1
    assert "error: not enough memory" in capsys.readouterr().err


def test_the_flags_have_the_librarys_choices():
    assert (KERNEL_NAMES, tuple(SECONDS)) == (arguments.KERNELS, arguments.UNITS)
    assert arguments.FALSE_ALARM == FALSE_ALARM


def test_every_flag_has_help():
    commands = arguments.parser()._subparsers._group_actions[0].choices.values()
    assert [x.dest for command in commands for x in command._actions if not x.help] == []


def test_help_starts_with_examples_that_parse():
    parser = arguments.parser()
    for command in parser, *parser._subparsers._group_actions[0].choices.values():
        examples = re.findall(r"(?m)^  jaxspec (.*)", command.format_help()[:400])
        assert examples
        assert all(parser.parse_args(x.split()).command == x.split()[0] for x in examples)


def test_a_failure_midway_keeps_both_old_files(monkeypatch):
    def fill_the_disk(*_):
        yield b"half"
        raise OSError("no space left")

    for name in ("old.csv", "old.png"):
        Path(name).write_text("old")
    monkeypatch.setattr(common, "csv_lines", fill_the_disk)
    assert main(["psd", "x.csv", "--output", "old.csv", "--plot", "old.png"]) == 1
    assert {path.read_text() for path in Path().iterdir() if path.name != "x.csv"} == {"old"}
