"""Partitioning from the command line, checked in plain OpenDSS."""

import csv

import pytest
from support import CASES, plain_opendss

FEW = ["--set", "validation.samples=300", "--set", "validation.opendss_samples=50"]
DERS_123 = "".join(
    f'[[der]]\nname = "dg{bus}"\nbus = "{bus}"\nkw = {kw}\nkva = {1.6 * kw}\ngrid_forming = true\n'
    for bus, kw in ((13, 1000), (67, 1200), (47, 900))
)


def check_replay(folder):
    plan, engine = plain_opendss.check_replay(folder, rel=1e-3)
    assert plain_opendss.worst_line_loading(engine) <= 1
    return plan


def test_bundled_study(cli, tmp_path):
    assert cli("example", "ieee37-partition", "d").status == 0
    done = cli("run", "d/study.toml", "--out", "o", *FEW, "--set", "loads.model=constant_power")
    assert done.status == 0 and done.out.startswith("PASS")
    plan = check_replay(tmp_path / "o")
    assert len(plan["open"]) + len(plan["closed"]) == 10
    assert plan["grid_forming"] and plan["shed_loads"] and plan["served_kw"] > 0
    with (tmp_path / "o" / "samples.csv").open() as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == ["feasible"] * 300
    assert (tmp_path / "d" / "ieee37.dss").read_text() == (CASES / "ieee37/ieee37.dss").read_text()


@pytest.mark.parametrize(
    ("master", "extra"),
    [("ieee/123Bus/IEEE123Switches.dss", DERS_123), ("onm/network.iowa240.dss", "")],
    ids=["ieee123", "iowa240"],
)
def test_public_feeder_with_the_grid_lost(cli, corpus, tmp_path, master, extra):
    (tmp_path / "s.toml").write_text(
        f"problem = 'partition'\nfeeder = '{corpus / master}'\ngrid.connected = false\n"
        f"loads.model = 'constant_power'\nuncertainty.load = 0.1\n{extra}"
    )
    assert cli("run", "s.toml", "--out", "o", *FEW).status == 0
    assert check_replay(tmp_path / "o")["served_kw"] > 1000
