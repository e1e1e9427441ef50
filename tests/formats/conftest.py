"""Fixtures for the tests of formats."""

import pytest

HEAD = """New Circuit.c BasekV=12.47 Bus1=s pu=1.02 MVAsc3=500 MVAsc1=450
New Line.main Bus1=s Bus2=a R1=0.3 X1=0.6 R0=0.9 X0=1.8 Length=2 Units=km NormAmps=300
New Load.base Bus1=a kV=12.47 kW=900 kvar=300
"""


@pytest.fixture
def master(tmp_path):
    """Write a small feeder with more commands after it, in a folder of its own."""
    folder = tmp_path / "feeder (x86)"
    folder.mkdir()

    def write(text="", head=HEAD, encoding="utf-8"):
        (folder / "Master.dss").write_text(head + text + "\n", encoding=encoding)
        return folder / "Master.dss"

    return write
