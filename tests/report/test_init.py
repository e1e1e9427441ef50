"""`init`, and then `run`, as a new user would."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import pytest
from support import CASES
from support.studies import settings

FEW = settings({"validation.samples": 10, "validation.opendss_samples": 2, "validation.workers": 1})
IEEE37 = CASES / "ieee37" / "ieee37.dss"


def started(cli, feeder, problem):
    done = cli("init", feeder, "--problem", problem)
    assert done.status == 0, done.err
    return done.out, tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))


def use_the_examples():
    study = Path("study.toml")
    study.write_text(re.sub(r"(?m)^#(?=\S)", "", study.read_text("utf-8")), "utf-8")


@pytest.mark.parametrize("problem", ["partition", "reconfigure"])
@pytest.mark.parametrize(
    "master",
    [
        "ieee/13Bus/IEEE13Nodeckt.dss",
        "ieee/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
        "onm/network.ieee13mod.dss",
        "pmd/trans_3w_center_tap.dss",
    ],
)
def test_it_ends_in_a_plan_or_in_what_to_add(cli, corpus, master, problem):
    said, _ = started(cli, corpus / master, problem)
    done = cli("run", "study.toml", *FEW)
    if "will not run yet" in said:
        assert done.status == 2 and "[[tie]]" in done.err
    else:
        assert done.status == 0, done.out


def test_ieee123s_stubs_become_ties_that_the_run_uses(cli, corpus):
    said, study = started(cli, corpus / "ieee/123Bus/IEEE123Master.dss", "reconfigure")
    assert "Line.sw7 to 300" in said and study["limits"]["existing"] == "tolerate"
    # As in IEEE123Switches.dss, which has these two as open switches.
    assert [(tie["from"], tie["to"]) for tie in study["tie"]] == [("151", "300"), ("54", "94")]
    assert cli("run", "study.toml", *FEW, "--set", "uncertainty.load=0").status == 0
    plan = json.loads(Path("results/result.json").read_text())["plan"]
    assert {"Line.tie_sw7", "Line.tie_sw8"} <= {*plan["open"], *plan["closed"]}


def test_its_examples_make_a_microgrid(cli):
    said, study = started(cli, IEEE37, "partition")
    assert "no DER can form the grid" in said and study["grid"] == {}
    use_the_examples()
    assert cli("run", "study.toml", *FEW).status == 0
    plan = json.loads(Path("results/result.json").read_text())["plan"]
    assert plan["grid_forming"] == ["Generator.new_dg"] and plan["served_kw"] > 0


def test_ties_with_no_switch_make_every_line_operable(cli):
    said, study = started(cli, CASES / "case33" / "case33.dss", "reconfigure")
    assert study["switching"]["operable"] == "all" and "every line is taken as one" in said
    assert "vmin 0.913 at bus 18" in said  # Baran and Wu's lowest voltage


def test_the_study_finds_its_feeder_from_another_folder(cli, tmp_path):
    (tmp_path / "my feeder").mkdir()
    shutil.copy(IEEE37, tmp_path / "my feeder" / "é.dss")
    assert cli("init", "my feeder/é.dss", "--problem", "harden", "--out", "a/s.toml").status == 0
    assert tomllib.loads(Path("a/s.toml").read_text("utf-8"))["feeder"] == "../my feeder/é.dss"


def test_it_never_writes_over_or_beside_the_users_files(cli, tmp_path):
    shutil.copy(IEEE37, tmp_path)
    beside = cli("init", "ieee37.dss", "--problem", "partition")
    over = cli("init", "ieee37.dss", "--problem", "partition", "--out", "ieee37.dss")
    misspelt = cli("init", IEEE37, "--problem", "partion")
    assert (beside.status, over.status, misspelt.status) == (2, 2, 2)
    assert "--out" in beside.err and "exists" in over.err and "mean partition" in misspelt.err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [IEEE37.read_bytes()]
