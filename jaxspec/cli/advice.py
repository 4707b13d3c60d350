"""The library's messages, with their advice in the terms of the command line."""

import re

# The library writes advice for both as: pass name=value (--flag on the command line).
_BOTH = re.compile(r"\S+( from \d+)? \((--[^()]*) on the command line\)")
_PYTHON = re.compile(r"; (pass|use|call|or) [^;\n]*\w[=(][^;\n]*| \(see \w+_\w+\)")


def reworded(message: object) -> str:
    return _PYTHON.sub("", _BOTH.sub(lambda x: x[2] + (x[1] or ""), str(message)))
