"""Split OpenDSS text into lines and parameters, as far as screening it needs."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{a}[^\{b}]*\{b}?" for a, b in _CLOSERS.items())
_TOKEN = rf"{_QUOTED}|[^ \t,=]+"
_PARAMETER = re.compile(rf"({_TOKEN})(?:[ \t]*(=)[ \t]*({_TOKEN})?)?")
_COMMENT = re.compile(rf"((?<![^ \t,=])(?:{_QUOTED}))|(?:!|//).*")


class Parameter(NamedTuple):
    """`name=value`, or a bare value with the name "". `raw` keeps the value's quotes."""

    name: str
    raw: str

    @property
    def value(self) -> str:
        """The value without its quotes."""
        return _unquoted(self.raw)

    def __str__(self) -> str:
        raw = self.raw or '""'
        closer = _CLOSERS.get(raw[0], "")
        raw += closer if closer not in raw[1:] else ""
        return f"{self.name}={raw}" if self.name else raw


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that holds a command, with its number and without its comment."""
    in_block = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
            continue
        if "!" in line or "//" in line:
            line = _COMMENT.sub(lambda match: match[1] or "", line).strip()
        if line:
            yield number, line


def parameters(text: str) -> list[Parameter]:
    """The parameters in a command's arguments."""
    return [
        Parameter(_unquoted(first), value) if equals else Parameter("", first)
        for first, equals, value in _PARAMETER.findall(text)
    ]


def first_parameter(text: str) -> tuple[Parameter, str]:
    """The first parameter, and the text after it."""
    match = _PARAMETER.search(text)
    if not match:
        return Parameter("", ""), ""
    named = Parameter(_unquoted(match[1]), match[3] or "")
    return named if match[2] else Parameter("", match[1]), text[match.end() :].lstrip(" \t,")


def expanded(word: str, names: Iterable[str]) -> str:
    """The name that OpenDSS takes a word for: itself, or the first that it abbreviates, or ""."""
    word = word.lower()
    return word if word in names else next((n for n in names if word and n.startswith(word)), "")


def _unquoted(raw: str) -> str:
    closer = _CLOSERS.get(raw[:1])
    return raw[1:].removesuffix(closer) if closer else raw
