"""Seeded properties: round trips keep the voltages, and any input gives a network or an error."""

import json
import os
import random
import re
from contextlib import suppress

import pytest
from support.random_feeders import random_feeder
from support.voltages import gap_between, gap_to_opendss

import feederproof as fp
from feederproof.interop.findings import Findings
from feederproof.interop.opendss.engine import fresh_engine
from feederproof.interop.opendss.screen import Vocabulary
from feederproof.interop.opendss.script import flatten
from feederproof.study.case import build_case
from feederproof.workflow.snapshot import solve_snapshot

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
ROUNDS = int(os.environ.get("FEEDERPROOF_FUZZ_ROUNDS", 150))
NUMBERS = [0, -1, 1, 2.5, 1e-300, 1e14, 1e300, 10**400]
VALUES = [*NUMBERS, None, True, "", "x", [], [[]], [1], {}, {"a": 1}]
MARKS = "0 -1 1e999 1e-300 1e14 nan inf 2.5 x = ~ ; , : ( ) [ ] { } ' \" % ... ! // /* @x é"
WORDS = [*MARKS.split(), "", "\n", " New ", " Edit ", " Show ", " userm=x ", " act=d ", " debug=y "]
CASE = """function mpc = small
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 2 900 300 0.1 0.2 1 1 0 11 1 1.1 0.9
  3 1 50 10 0 0 1 1 0 0.4 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1.0 100 1 10 0; 2 0.1 0 9 -9 1.0 100 1 1 0];
mpc.branch = [1 2 0.02 0.03 0.01 5 0 0 0 0 1; 2 3 0.1 0.5 0 0 0 0 1.02 0 1];
scale = sqrt(1e6);
mpc.bus(:, [PD QD]) = mpc.bus(:, [PD QD]) / scale;
"""
EVERYTHING = """New LoadShape.s NPts=2 Mult=[1 0.5]
New Transformer.t Buses=[a b] Conns=[delta wye] kVs=[12.47 4.16] XHL=5
New RegControl.r Transformer=t Winding=2 VReg=122 PTRatio=20
New Line.s Bus1=b Bus2=c Switch=yes
New Capacitor.c Bus1=c kV=4.16 kvar=100
New Load.x Bus1=c.1.2 Phases=1 Conn=delta kV=4.16 kW=50 Model=4 Daily=s
New Generator.g Bus1=c kV=4.16 kW=20
~ PF=0.9
New PVSystem.p Bus1=c kV=4.16 Pmpp=30 kVA=30
New Storage.b Bus1=c kV=4.16
Set LoadMult=0.9"""


def garbled(text, rng):
    """The text with a few of its words replaced."""
    parts = re.split(r"([\w.]+)", text)
    for _ in range(rng.randint(1, 3)):
        parts[rng.randrange(len(parts))] = rng.choice(WORDS + parts[:40])
    return "".join(parts)


def renumbered(text, rng):
    """The text with one of its numbers replaced."""
    parts = re.split(r"(?<==)([\d.]+)", text)
    parts[rng.randrange(1, len(parts), 2)] = rng.choice(["0", "-1", "1e-9", "1e9", "2", "0.5"])
    return "".join(parts)


def damaged(value, rng):
    """The JSON value with one part replaced or removed. pandapower's tables are JSON in text."""
    if isinstance(value, str) and value.startswith('{"') and rng.random() < 0.95:
        return json.dumps(damaged(json.loads(value), rng))
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.04:
        return rng.choice(VALUES)
    keys = list(value) if isinstance(value, dict) else range(len(value))
    key = rng.choices(keys, [len(str(value[k])) ** 0.7 for k in keys])[0]
    copy = value.copy()
    if rng.random() < 0.04:
        del copy[key]
    else:
        copy[key] = damaged(value[key], rng)
    return copy


def outcomes(path, texts, use=lambda path: solve_snapshot(fp.read(path))):
    """Anything but an InputError escapes. Both outcomes must occur, or nothing was tested."""
    seen = set()
    for text in texts:
        path.write_text(text, encoding="utf-8")
        try:
            use(path)
            seen.add("read")
        except fp.InputError as error:
            assert str(error).strip()
            seen.add("refused")
    return seen


@pytest.mark.parametrize("seed", range(4))
def test_round_trips_keep_voltages_and_switches(tmp_path, seed):
    (tmp_path / "feeder.dss").write_text(random_feeder(seed, blocks=5, buses=3, ties=2))
    network = fp.read(tmp_path / "feeder.dss")
    fp.convert(network, tmp_path / "model.json", "pmd")
    fp.convert(tmp_path / "model.json", tmp_path / "again.dss")
    again = fp.read(tmp_path / "again.dss")
    assert gap_to_opendss(again, tmp_path / "feeder.dss") < 1e-6
    assert gap_between(network, again) < 1e-7
    states = [{s.name: s.closed for s in each.switches} for each in (network, again)]
    assert states[0] == states[1]


def test_any_matpower_text(tmp_path):
    rng = random.Random(1)
    texts = (garbled(CASE, rng) for _ in range(ROUNDS))
    kept = (text for text in texts if text.startswith("function mpc ="))
    assert outcomes(tmp_path / "case.m", kept) == {"read", "refused"}


def test_any_pmd_json(master, tmp_path):
    fp.convert(master(EVERYTHING), tmp_path / "model.json", "pmd")
    model, rng = json.loads((tmp_path / "model.json").read_text()), random.Random(2)
    texts = (json.dumps(damaged(model, rng)) for _ in range(ROUNDS))
    assert outcomes(tmp_path / "model.json", texts) == {"read", "refused"}


def test_any_pandapower_json(master, tmp_path):
    pytest.importorskip("pandapower")
    fp.convert(master(EVERYTHING), tmp_path / "net.json", "pandapower")
    tables = json.loads((tmp_path / "net.json").read_text())["_object"]
    net = {
        name: {"_object": table["_object"]}
        for name, table in tables.items()
        if isinstance(table, dict)
        and '"data":[[' in table.get("_object", "")
        and "res_" not in name
    }
    rng = random.Random(3)
    texts = (json.dumps(damaged(net, rng)) for _ in range(ROUNDS))
    assert outcomes(tmp_path / "net.json", texts) == {"read", "refused"}


@pytest.mark.parametrize("key", ["settings", "events"])
def test_any_onm_json(master, tmp_path, key):
    network, rng = fp.read(master(EVERYTHING)), random.Random(4)
    event = {"timestep": 1, "affected_asset": "line.s", "event_type": "switch"}
    document = {
        "events": [
            event | {"event_data": {"state": "open", "dispatchable": False}},
            event | {"event_type": "fault", "event_data": {"duration_ms": 5}},
        ],
        "settings": {
            "bus": {"c": {"vm_lb": [2.2], "vm_ub": [2.6]}},
            "line": {"main": {"cm_ub": [None, 9], "sm_ub": [90]}},
            "storage": {"b": {"energy": 9, "inverter": "gfl"}},
            "generator": {"g": {"pg_ub": [5, 5, 5]}},
            "load": {"x": {"priority": 2}},
            "options": {"data": {"time-elapsed": [1, 2]}},
        },
    }[key]

    def use(path):
        build_case(fp.Study(problem="partition", feeder=network, onm={key: str(path)}))

    texts = (json.dumps(damaged(document, rng)) for _ in range(ROUNDS))
    assert outcomes(tmp_path / "onm.json", texts, use) == {"read", "refused"}


def test_the_script_filter_lets_nothing_through_that_writes(master):
    words, rng, path = Vocabulary(fresh_engine()), random.Random(5), master(EVERYTHING)
    text = path.read_text()
    allowed = r"(new|edit|batchedit|~|set|solve|select|open|close|enable|disable)(\s|$)"
    for _ in range(3 * ROUNDS):
        path.write_text(garbled(text, rng), encoding="utf-8")
        with suppress(fp.InputError):
            for command in flatten(path, words, Findings(path)).commands:
                assert re.match(allowed, command.text, re.IGNORECASE)
                if command.subject.partition(".")[0] in words.screened:
                    assert not re.search(r"^[^\"'(\[{]*\b(userm|debug|act)\w*=", command.text)


def test_any_opendss_script(master, tmp_path):
    path, rng = master(EVERYTHING), random.Random(6)
    text = path.read_text()
    texts = (rng.choice((garbled, renumbered))(text, rng) for _ in range(ROUNDS // 10))
    assert outcomes(path, texts) == {"read", "refused"}
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [path]
