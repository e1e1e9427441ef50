"""Flatten a master file and its redirects into the commands that define the circuit.

Only commands known to define or adjust a circuit reach the engine. Those that show, export, plot
or save are left out, because they write beside the user's files.
"""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from feederproof._errors import InputError
from feederproof._text import read_bytes, read_text
from feederproof.network import Note

MAX_DEPTH = 32

_KEPT = {
    "new", "edit", "more", "m", "~", "select", "enable", "disable", "open", "close", "set",
    "solve", "clear", "clearall", "calcvoltagebases", "setkvbase", "batchedit", "buscoords",
    "latlongcoords", "setbusxy", "allocateloads", "makebuslist", "reprocessbuses", "buildy",
    "setloadandgenkv", "makeposseq", "reduce", "remove", "rephase", "reconductor", "var", "init",
}  # fmt: skip
_WRITING_OPTIONS = re.compile(
    r"\b(datapath|editor|demand\w*|diverbose|overloadreport|voltexceptionreport|recorder"
    r"|tracecontrol|log|querylog|showexport|debugtrace)\s*=\s*(\"[^\"]*\"|'[^']*'|\([^)]*\)|\S+)",
    re.IGNORECASE,
)
_DATA_FILE = re.compile(
    r"\b(\w*file)\s*=\s*(\"[^\"]*\"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^\s,)\]}\"']+)", re.IGNORECASE
)
_COMMENT = re.compile(r"(\"[^\"]*\"|'[^']*')|(?:!|//).*")
_VERB = re.compile(r"(~|[^\s=,]+)\s*(=?)")


@dataclass(frozen=True)
class Command:
    """One line for the engine, and where it came from."""

    text: str
    place: str


@dataclass
class Script:
    """The commands of a feeder, the files that they came from, and what was left out."""

    commands: list[Command] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)


def flatten(master: Path, verbs: list[str]) -> Script:
    """Read `master` and all that it redirects to. `verbs` are the engine's commands, in order."""
    script, skipped = Script(), list[str]()
    script.commands += _commands(master.resolve(), (), script, skipped, verbs)
    if skipped:
        text = "Commands that only report, plot or write files were skipped"
        script.notes.append(Note("omission", text, tuple(skipped)))
    return script


def _commands(
    path: Path, parents: tuple[Path, ...], script: Script, skipped: list[str], verbs: list[str]
) -> Iterator[Command]:
    folder = path.parent
    _record(path, script)
    for number, text in _lines(read_text(path)):
        place = f"{path}:{number}"
        verb, rest = _split(text, verbs)
        if verb in ("redirect", "compile"):
            target = _locate(_argument(rest), folder, ".dss")
            if target is None:
                raise InputError(f"{place}: no file {_argument(rest)} in {folder}. Fix the name.")
            if target in (*parents, path) or len(parents) >= MAX_DEPTH:
                raise InputError(f"{place}: the redirects loop back to {target.name}. Remove one.")
            yield from _commands(target, (*parents, path), script, skipped, verbs)
            folder = target.parent if verb == "compile" else folder
        elif verb in ("buscoords", "latlongcoords"):
            if target := _locate(_argument(rest), folder):
                yield Command(f'{verb} "{target}"', place)
            else:
                script.notes.append(Note("omission", f"{place}: the coordinates file is missing"))
        elif verb in _KEPT or not verb:
            if "=" in text:
                text = _with_data_files(_WRITING_OPTIONS.sub("", text), folder, place, script)
            yield Command(text, place)
        elif verb in verbs:
            skipped.append(f"{path.name}:{number}")
        else:
            raise InputError(f"{place}: '{verb[:40]}' is no OpenDSS command. Fix or remove it.")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    in_block = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line := _COMMENT.sub(lambda match: match[1] or "", line).strip():
            yield number, line


def _split(text: str, verbs: list[str]) -> tuple[str, str]:
    """The command's full name ("" for `Class.name.property=value`) and its arguments."""
    match = _VERB.match(text)
    if not match or match[2]:
        return "", text
    word = match[1].lower()
    if word not in _KEPT and word not in verbs:
        word = next((verb for verb in verbs if verb.startswith(word)), word)
    return word, text[match.end() :]


def _argument(text: str) -> str:
    text = re.sub(r"^file\s*=\s*", "", text.strip(), flags=re.IGNORECASE)
    closer = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}.get(text[:1])
    return text[1:].partition(closer)[0] if closer else (text.split() or [""])[0]


def _locate(name: str, folder: Path, suffix: str = "") -> Path | None:
    """Find a file as Windows would: any letter case, either slash."""
    for candidate in (name, name + suffix):
        path = folder
        for part in Path(candidate.replace("\\", "/")).parts:
            exact = path / part
            if not exact.exists() and path.is_dir():
                exact = next((p for p in path.iterdir() if p.name.lower() == part.lower()), exact)
            path = exact
        if path.is_file():
            return path.resolve()
    return None


def _with_data_files(text: str, folder: Path, place: str, script: Script) -> str:
    def absolute(match: re.Match[str]) -> str:
        target = _locate(_argument(match[2]), folder)
        if target is None:
            raise InputError(f"{place}: no file {match[2]} in {folder}. Fix the name.")
        _record(target, script)
        return f'{match[1]}="{target}"'

    return _DATA_FILE.sub(absolute, text) if "file" in text.lower() else text


def _record(path: Path, script: Script) -> None:
    if str(path) not in script.files:
        script.files[str(path)] = hashlib.sha256(read_bytes(path)).hexdigest()
