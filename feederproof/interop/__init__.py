"""Feeders in and out of other tools' formats."""

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path

from feederproof._text import read_bytes, read_text
from feederproof.network import Network

_MATPOWER = re.compile(
    r"^[ \t]*(\w+\.(bus|baseMVA)[ \t]*=[ \t]*[\[\d]|function\b.*=)", re.MULTILINE
)


def read(feeder: str | os.PathLike[str]) -> Network:
    """Read a feeder. Its format is recognised from its content, and the file is never changed."""
    path = Path(feeder)
    text = read_text(path)
    if _MATPOWER.search(text):
        from feederproof.interop.matpower.reader import read_matpower

        network = read_matpower(path, text)
        digest = hashlib.sha256(read_bytes(path)).hexdigest()
        return replace(network, files={str(path.resolve()): digest})
    from feederproof.interop.opendss.reader import read_opendss

    return read_opendss(path)
