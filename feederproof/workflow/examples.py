"""The bundled studies."""

import tomllib
from pathlib import Path

from feederproof._errors import InputError, suggest
from feederproof._output import write_files

_PACKAGE = Path(__file__).resolve().parent.parent


def examples() -> dict[str, Path]:
    """Each bundled study's file by name: `cases/<feeder>/<problem>.toml`."""
    # A wheel carries the cases inside the package, and a checkout beside it.
    folder = next(
        path for path in (_PACKAGE / "_cases", _PACKAGE.parent / "cases") if path.is_dir()
    )
    return {f"{path.parent.name}-{path.stem}": path for path in sorted(folder.glob("*/*.toml"))}


def summary(study: Path) -> str:
    """The first line of a study's opening comment."""
    return study.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def copy_example(name: str, folder: Path) -> Path:
    """Copy a study, as `study.toml`, with the files that it names."""
    known = examples()
    if name not in known:
        raise InputError(
            f"No example {name!r}.{suggest(name, known)} There are: {', '.join(known)}."
        )
    text = known[name].read_text(encoding="utf-8")
    named = repr(tomllib.loads(text))
    data = (path for path in known[name].parent.iterdir() if repr(path.name) in named)
    files = {"study.toml": text, **{path.name: path.read_text(encoding="utf-8") for path in data}}
    for file, content in files.items():
        target = folder / file
        if target.exists() and (target.is_dir() or target.read_bytes() != content.encode()):
            raise InputError(f"{target}: it exists already. Choose another folder.")
    write_files(folder, files)
    return folder / "study.toml"
