"""pandapower nets, against pandapower's own power flows."""

import copy
import json
import sys
from functools import cache

import numpy as np
import pytest
from support.voltages import gap_to_opendss, node_pu, notes

import feederproof as fp
from feederproof.workflow.snapshot import solve_snapshot

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore")

NETS = {
    "case33bw": networks.case33bw,
    "CIGRE MV": lambda: networks.create_cigre_network_mv("all"),
    "CIGRE LV": networks.create_cigre_network_lv,
    "Oberrhein": networks.mv_oberrhein,
}


@cache
def _named(name):
    return NETS[name]()


@cache
def _unbalanced():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4], geodata=[(0, 1), (2, 3), (4, 5)])
    pp.create_ext_grid(net, 0, s_sc_max_mva=20, rx_max=0.3, x0x_max=2, r0x0_max=0.2)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0}
    tap = {"tap_side": "hv", "tap_pos": 1, "tap_neutral": 0, "tap_step_percent": 2.5}
    pp.create_transformer_from_parameters(
        *(net, 0, 1, 0.4, 20, 0.41, 1.2, 6, 2, 2),
        **zero | tap,
        **{"shift_degree": 150, "vector_group": "Dyn", "si0_hv_partial": 0.9},
        tap_changer_type="Ratio",
    )
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
    pp.create_line_from_parameters(net, 1, 2, 0.2, 0.2, 0.08, 200, 0.3, **zero)
    pp.create_asymmetric_load(net, 2, 0.05, 0.02, 0.01, 0.01, 0, 0.004)
    pp.create_asymmetric_load(net, 2, 0.03, 0, 0.01, 0.01, 0, 0.004, type="delta")
    pp.create_asymmetric_sgen(net, 2, 0, 0.01, 0)
    return net


@pytest.fixture
def net():
    return copy.deepcopy(_unbalanced())


def gap_to_runpp(network, net):
    pp.runpp(net, numba=False)
    ours, solved = node_pu(network), net.res_bus.dropna()
    theirs = solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))
    return max(abs(ours[f"{bus}.1"][0] - v) for bus, v in theirs.items())


def loss_kw(net):
    return 1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


@pytest.mark.parametrize("name", NETS)
def test_public_nets_agree_with_runpp_in_and_out(tmp_path, name):
    net = _named(name)
    pp.to_json(net, tmp_path / "net.json")
    network = fp.read(tmp_path / "net.json")
    assert gap_to_runpp(network, net) < 1e-4
    assert solve_snapshot(network).summary()["loss_kw"] == pytest.approx(loss_kw(net), rel=2e-3)
    assert {s.name: s.closed for s in network.switches} == {
        **{f"Switch.{k}": closed for k, closed in net.switch.closed.items()},
        **{f"Line.{k}": False for k in net.line.index[~net.line.in_service]},
    }
    fp.convert(network, tmp_path / "copy.dss")
    assert gap_to_opendss(network, tmp_path / "copy.dss") < 1e-5


def test_a_written_net_solves_as_its_source_does(tmp_path):
    net = _named("CIGRE MV")
    fp.convert(net, tmp_path / "copy.json", "pandapower")
    written = pp.from_json(tmp_path / "copy.json")
    for each in (net, written):
        pp.runpp(each, numba=False)
    volts = dict(zip(written.bus.name, written.res_bus.vm_pu, strict=True))
    assert [volts[str(k)] for k in net.bus.index] == pytest.approx(list(net.res_bus.vm_pu), 1e-5)
    assert sorted(written.switch.closed) == sorted(net.switch.closed)


def test_an_unbalanced_feeder_is_written_with_what_it_loses(corpus, tmp_path):
    network = fp.read(corpus / "ieee/123Bus/IEEE123Switches.dss")
    report = "\n".join(fp.convert(network, tmp_path / "net.json", "pandapower"))
    written = pp.from_json(tmp_path / "net.json")
    pp.runpp(written, numba=False)
    assert written.res_ext_grid.p_mw.sum() == pytest.approx(3.6153, rel=0.02)
    assert all(words in report for words in ("Made three-phase", "Untransposed", "differ by"))


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("Dyn", 330), ("Yzn", 150)])
def test_an_unbalanced_net_agrees_with_runpp_3ph(net, group, shift):
    net.trafo[["vector_group", "shift_degree"]] = group, shift
    network = fp.read(net)
    ours = node_pu(network)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=100)
    for bus, row in net.res_bus_3ph.iterrows():
        for node, phase in enumerate("abc", 1):
            theirs = row[f"vm_{phase}_pu"] * np.exp(1j * np.radians(row[f"va_{phase}_degree"]))
            assert abs(ours[f"{bus}.{node}"][0] - theirs) < 1e-4
    assert network.coordinates["2"] == (4, 5)


@pytest.mark.parametrize("shifts", [(0, 0), (0, 150), (0, 330), (150, 150)])
def test_every_other_kind_of_element_agrees_with_runpp(shifts):
    net = copy.deepcopy(_mixed())
    net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = shifts
    assert gap_to_runpp(fp.read(net), net) < 1e-4


@cache
def _mixed():
    net = pp.create_empty_network()
    pp.create_buses(net, 7, [110, 20, 10, 20, 20, 20, 20], in_service=[True] * 6 + [False])
    pp.create_ext_grid(net, 0, 1.02, 5)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    net.trafo3w["tap_changer_type"] = "Ratio"
    for ends in ((1, 3), (3, 6)):
        pp.create_line_from_parameters(net, *ends, 3, 0.2, 0.3, 250, 0.4, g_us_per_km=9, parallel=2)
    pp.create_switch(net, 1, 0, "t3")
    pp.create_switch(net, 3, 4, "b", z_ohm=0.4)
    pp.create_impedance(net, 4, 5, 0.02, 0.05, 10)
    pp.create_load(net, 1, 15, 5, const_z_p_percent=30, const_i_q_percent=20, scaling=0.8)
    pp.create_load(net, 2, 20, 5)
    pp.create_load(net, 6, 9)
    pp.create_storage(net, 2, 1, 4)
    pp.create_sgen(net, 3, 2, -0.5, type="PV")
    pp.create_gen(net, 5, 1.5, 0.98)
    pp.create_shunt(net, 3, -0.4, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_motor(net, 4, 0.5, 0.85, efficiency_percent=90)
    pp.create_xward(net, 3, 0.3, 0.1, 0.2, 0.1, 1, 9, 0.99)
    return net


def test_a_plan_applies_to_a_copy():
    net = _named("CIGRE MV")
    before = pp.to_json(net)
    study = fp.Study(
        problem="partition",
        feeder=net,
        grid={"outages": ["Line.8"]},
        limits={"vmin_pu": 0.9, "ratings": "none"},
        der=[{"name": "new", "bus": "9", "kw": 300, "min_kw": 200}],
        validation={"samples": 3, "opendss_samples": 1},
    )
    result = fp.run(study)
    planned = result.applied_to(net)
    pp.runpp(planned, numba=False)
    assert result.passed
    assert pp.to_json(net) == before
    assert not planned.line.in_service[8]
    assert set(result.plan.open) == {
        f"Switch.{k}" for k in planned.switch.index[~planned.switch.closed]
    }
    assert planned.res_load.p_mw.sum() == pytest.approx(net.load.p_mw.sum())
    assert planned.res_sgen.p_mw.iloc[-1] == pytest.approx(0.2, abs=1e-6)
    with pytest.raises(fp.InputError, match="not the pandapower net"):
        result.applied_to(_named("CIGRE LV"))


def test_all_faults_are_reported_and_no_module_is_imported(net, tmp_path):
    net.line.at[0, "to_bus"] = 9
    net.trafo.at[0, "vk_percent"] = np.nan
    pp.create_dcline(net, 1, 2, 0.1, 0, 0, 1, 1)
    document = json.loads(pp.to_json(net))
    document["_object"]["std_types"] = {"_module": "this", "_class": "s", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(fp.InputError) as refused:
        fp.read(tmp_path / "net.json")
    places = [line.split(": ")[1] for line in str(refused.value).splitlines()]
    assert places == ["Line.0", "Trafo.0", "Dcline.0"]
    assert "this" not in sys.modules


def test_an_odd_phase_shift_is_refused_only_on_a_loop(net):
    net.trafo["shift_degree"] = 140.0
    assert "nearest that the windings give Trafo.0" in notes(fp.read(net))
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo.at[1, "shift_degree"] = 150.0
    with pytest.raises(fp.InputError, match=r"Trafo\.0: its phase shift drives power"):
        fp.read(net)
