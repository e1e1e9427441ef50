"""CI's browser step installs Chromium if it can, and never fails."""

import os
import runpy

import pytest
from support import ROOT


@pytest.mark.skipif(os.name == "nt", reason="the stand-in tools are shell scripts")
@pytest.mark.parametrize(("tool", "status"), [("chromium", 0), ("apt-get", 0), ("apt-get", 100)])
def test_the_browser_task(tool, status, tmp_path, monkeypatch, capsys):
    (tmp_path / tool).write_text(f"#!/bin/sh\nexit {status}\n")
    (tmp_path / tool).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    browser = runpy.run_path(str(ROOT / "tasks.py"))["browser"]
    browser.__globals__.update(install=lambda _: None, TOOLS=tmp_path)
    browser()
    said = capsys.readouterr().out
    assert ("apt-get install" in said) == ((tool, status) == ("apt-get", 0))
    assert ("will skip" in said) == bool(status)
