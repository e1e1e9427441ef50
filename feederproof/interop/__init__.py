"""Feeders in and out of other tools' formats."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from feederproof._errors import InputError
from feederproof._text import read_bytes, read_text
from feederproof.network import Network

_MATPOWER = re.compile(
    r"^[ \t]*(\w+\.(bus|baseMVA)[ \t]*=[ \t]*[\[\d]|function\b.*=)", re.MULTILINE
)
_OPENDSS = re.compile(r"\b(new|circuit|red|comp)", re.IGNORECASE)
_RESAVE = "open it in pandapower, if you trust it, and save it with pandapower.to_json."
_REFUSED = (
    (rb"\x80[\x02-\x05]|\(dp\d+\n|ccopy_reg\n", f"this is a pickle, which can run code: {_RESAVE}"),
    (rb"SQLite format", f"this is a database. If it holds a pandapower net, {_RESAVE}"),
    (rb"PK\x03\x04", f"this is an archive or a workbook. Unpack it, or if it is a net, {_RESAVE}"),
    (rb"MATLAB \d", "this is a MAT file. Save the case as a .m file, with `savecase`."),
)


def read(feeder: str | os.PathLike[str] | Mapping[str, Any]) -> Network:
    """Read a feeder: OpenDSS, MATPOWER, pandapower or PowerModelsDistribution.

    Give a file, whose format is recognised from its content, or a pandapower net. Neither is
    ever changed.
    """
    if isinstance(feeder, Mapping):
        from feederproof.interop.pandapower.reader import read_net

        return read_net(feeder, "the pandapower net")
    if not isinstance(feeder, str | os.PathLike):
        kind = type(feeder).__name__
        raise InputError(f"A {kind} is no feeder. Give a file's name or a pandapower net.")
    path = Path(feeder)
    data = read_bytes(path)
    for signature, text in _REFUSED:
        if re.match(signature, data):
            raise InputError(f"{path}: {text}")
    text = read_text(path)
    if text.lstrip().startswith(("{", "[")):
        network = _read_json(path, text)
    elif _MATPOWER.search(text):
        from feederproof.interop.matpower.reader import read_matpower

        network = read_matpower(path, text)
    elif not _OPENDSS.search(text):
        raise InputError(
            f"{path}: it defines no circuit in any format that is read here. Name an OpenDSS "
            "master file, a MATPOWER case, or the JSON of pandapower or PowerModelsDistribution."
        )
    else:
        from feederproof.interop.opendss import child

        child.start()  # while the rest is imported
        from feederproof.interop.opendss.reader import read_opendss

        return read_opendss(path)
    return replace(network, files={str(path.resolve()): hashlib.sha256(data).hexdigest()})


def _read_json(path: Path, text: str) -> Network:
    from feederproof.interop.pandapower.reader import read_net
    from feederproof.interop.pandapower.tables import unwrapped
    from feederproof.interop.pmd.reader import read_engineering
    from feederproof.interop.records import parse_json

    document = unwrapped(parse_json(text, path))
    keys = document if isinstance(document, dict) else {}
    if isinstance(keys.get("bus"), dict) and "_object" in keys["bus"]:
        return read_net(keys, path)
    if "nw" in keys or str(keys.get("data_model")).lower() == "mathematical":
        text = "save the ENGINEERING model of one network, as `parse_file` returns it."
        raise InputError(f"{path}: this model is MATHEMATICAL or has many networks: {text}")
    if str(keys.get("data_model")).lower() == "engineering":
        return read_engineering(keys, path)
    raise InputError(
        f"{path}: this JSON is neither a pandapower net nor a PowerModelsDistribution model. "
        "Name the feeder's own file; ONM's settings and events go in a study's [onm] table."
    )
