"""The fixture that the tests of files read with. It follows every hint that a file produces."""

import re
import shlex
import warnings

import pytest

from jaxspec.io.readers import files
from jaxspec.io.readers.table import Options

_HINT = re.compile(r"(?:pass|or|with|;) --(\w+) ((?:'[^']*'|[^\s;)'])+)")
_TYPES = {"skip": int, "fs": float, "fill": lambda x: [x], "column": lambda x: [x]}


def _outcome(path, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return files.read(path, options), [x.message for x in caught]
        except ValueError as error:
            return error, [x.message for x in caught]


def hints(message):
    """Each flag that a message gives with a value, as options."""
    for flag, value in _HINT.findall(str(message)):
        if value not in ("in", "names"):  # which are words of the sentence
            value = shlex.split(value)[0]
            yield {"columns" if flag == "column" else flag: _TYPES.get(flag, str)(value)}


def follow(path, options, message, failed):
    """A hint must clear its message, and must not make an error where there was none."""
    for hint in hints(message):
        hint |= {"fill": [*options.fill, *hint["fill"]]} if "fill" in hint else {}
        result, said = _outcome(path, options._replace(**hint))
        assert str(message) not in map(str, [result, *said]), hint
        assert failed or not isinstance(result, ValueError), (hint, result)


def checked_read(path, options):
    result, said = _outcome(path, options)
    failed = isinstance(result, ValueError)
    for message in said + [result] * failed:
        follow(path, options, message, failed)
    for message in said:
        warnings.warn(message, stacklevel=2)
    if failed:
        raise result
    if options.time is None and result.timing.name and not options.fs:
        follow(path, options, f"; --time {result.timing.name}", failed)
    return result


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return checked_read(str(path), Options(columns or 1, **options))

    return read
