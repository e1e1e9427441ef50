"""Fixtures for every test."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def corpus():
    """The folder of public feeders, which tests read in place."""
    folder = os.environ.get("FEEDERPROOF_CORPUS")
    if not folder:
        pytest.skip("set FEEDERPROOF_CORPUS to the folder of public feeders")
    return Path(folder).resolve()


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command in a scratch folder; return its `status`, `out` and `err`."""
    from feederproof.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["feederproof", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stopped.value.code or 0, out=out, err=err)

    return call
