"""Feeders in and out of other tools' formats."""

import os
from pathlib import Path

from feederproof.network import Network


def read(feeder: str | os.PathLike[str]) -> Network:
    """Read a feeder from its OpenDSS master file. The file is never changed."""
    from feederproof.interop.opendss.reader import read_opendss

    return read_opendss(Path(feeder))
