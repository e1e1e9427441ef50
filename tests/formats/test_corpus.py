"""The public feeders, read in place."""

import json

import numpy as np
import pytest
from support.voltages import gap_between, gap_to_opendss

import feederproof as fp
from feederproof.interop.pmd.writer import json_text
from feederproof.network.topology import built_nodes
from feederproof.workflow.snapshot import solve_snapshot

# Nodes, loads, switches, open switches and source kW, as the corpus's README lists them.
PUBLISHED = {
    "ieee/13Bus/IEEE13Nodeckt.dss": (41, 15, 1, 0, 3567.1),
    "ieee/34Bus/ieee34Mod1.dss": (95, 68, 0, 0, 2047.1),
    "ieee/37Bus/ieee37.dss": (117, 30, 0, 0, 2588.4),
    "ieee/123Bus/IEEE123Switches.dss": (274, 91, 8, 2, 3615.3),
    "ieee/LVTestCase/Master.dss": (2721, 55, 0, 0, 59.0),
    "ieee/ieee9500dss/ieee9500_base.dss": (9495, 1275, 109, 11, 8874.7),
    "epri/ckt5/Master_ckt5.dss": (3437, 1379, 73, 6, 7281.3),
    "onm/network.iowa240.dss": (770, 192, 9, 3, -51.0),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_masters_give_the_published_figures(corpus, name):
    network = fp.read(corpus / name)
    opened = sum(not switch.closed for switch in network.switches)
    *counts, source_kw = PUBLISHED[name]
    assert [len(built_nodes(network)), len(network.loads), len(network.switches), opened] == counts
    assert solve_snapshot(network).summary()["source_kw"] == pytest.approx(source_kw, abs=0.1)


def test_the_small_masters_match_the_engine_and_survive_conversion(corpus, tmp_path):
    patterns = ("pmd/*.dss", "onm/*13*.dss", "ieee/4Bus*/*", "ieee/123Bus/IEEE123Switches.dss")
    paths = [path for pattern in patterns for path in sorted(corpus.glob(pattern))]
    assert len(paths) == 21
    for path in paths:
        network = fp.read(path)
        (tmp_path / "flat.dss").write_text("\n".join(network.script))
        assert gap_to_opendss(network, tmp_path / "flat.dss") < 1e-5, path
        fp.convert(network, tmp_path / "copy.dss")
        assert gap_to_opendss(network, tmp_path / "copy.dss") < 1e-5, path
        fp.convert(network, tmp_path / "copy.json", "pmd")
        copy = fp.read(tmp_path / "copy.json")
        assert gap_between(network, copy) < 1e-5, path
        assert [(s.name, s.closed) for s in copy.switches] == [
            (s.name, s.closed) for s in network.switches
        ]


@pytest.mark.parametrize("taps", [(1, 1, 1), (1.0625, 1.05, 1.06875)])
def test_the_pmd_written_sample_is_ieee_13(corpus, tmp_path, taps):
    model = json.loads((corpus / "pmd/ieee13.engineering.json").read_text())
    model["transformer"]["reg1"]["tm_set"][1] = list(taps)
    (tmp_path / "model.json").write_text(json_text(model))
    network = fp.read(tmp_path / "model.json")
    flat = fp.read(corpus / "ieee/13Bus/IEEE13Nodeckt.dss").script
    (tmp_path / "flat.dss").write_text("\n".join(flat))
    same = [f"Edit Transformer.reg{k} Wdg=2 Tap={tap}" for k, tap in enumerate(taps, 1)]
    same += ["Set ControlMode=off", "BatchEdit Load..* VMinpu=0.5 VMaxpu=1.5"]
    assert gap_to_opendss(network, tmp_path / "flat.dss", *same) < 1e-5
    # The bank keeps one unit's ratings, and becomes three regulators again.
    units = [network.find(regulator.transformer) for regulator in network.regulators]
    assert np.allclose([(u.windings[0].kv, u.windings[0].kva) for u in units], [(2.4, 1666)] * 3)
