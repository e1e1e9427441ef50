"""PowerModelsONM's files, in and out."""

import json

import pytest
from jsonschema import Draft7Validator
from referencing import Registry, Resource
from referencing.jsonschema import DRAFT7
from support.voltages import gap_to_opendss

import feederproof as fp
from feederproof.study.case import build_case

CHECKS = {"samples": 3, "opendss_samples": 1}


def schema_errors(corpus, name, document):
    folder = corpus / "onm/schemas"

    def retrieve(uri):
        path = next(folder.rglob(uri.rpartition("/")[2]))
        return Resource.from_contents(json.loads(path.read_text()), DRAFT7)

    schema = json.loads((folder / name).read_text())
    validator = Draft7Validator(schema, registry=Registry(retrieve=retrieve))
    return [error.message for error in validator.iter_errors(document)]


def ieee13(corpus, step=1, **keys):
    folder = corpus / "onm"
    files = {"settings": f"{folder}/ieee13_settings.json", "events": f"{folder}/ieee13_events.json"}
    keys = {"onm": files | {"step": step}, "validation": CHECKS, **keys}
    return fp.Study(problem="partition", feeder=folder / "ieee13_feeder.dss", **keys)


def test_step_1_sheds_the_loads_that_onm_sheds(corpus, tmp_path):
    result = fp.run(ieee13(corpus))
    shed = {"675a", "675b", "675c", "692_1", "692_3", "702", "703"}
    assert result.passed
    assert set(result.plan.shed_loads) == {f"Load.{name}" for name in shed}

    result.write(tmp_path / "out")
    (partition,) = written = json.loads((tmp_path / "out/robust-partitions.json").read_text())
    assert schema_errors(corpus, "output-robust-partitions.schema.json", written) == []
    assert set(partition["shed_loads"]) == {f"load.{name}" for name in shed}
    assert set(partition["configuration"].values()) == {"OPEN"}
    assert {"vsource.source", "storage.battery_mg1c"} < set(partition["grid_forming_devices"])
    assert set(partition["slack_buses"]) == {"bus.sourcebus", "bus.700", "bus.801"}


def test_with_every_switch_free_two_open_as_in_onm(corpus):
    study = fp.Study(
        problem="partition",
        feeder=corpus / "onm/network.ieee13mod.dss",
        limits={"ratings": "none", "vmin_pu": 0.9, "vmax_pu": 1.1},
        der=[{"element": "*", "grid_forming": False}],
        validation=CHECKS,
    )
    result = fp.run(study)
    assert result.passed
    assert len(result.plan.open) == 2
    assert len({"Line.680675", "Line.671692"} & set(result.plan.open)) == 1


def test_events_last_and_change_only_their_keys(corpus):
    case = build_case(ieee13(corpus, step=3, limits={"vmax_pu": 1.07}))
    assert len(case.operable) == 6
    assert not any(switch.closed for switch in case.network.switches)
    assert (case.study.limits.vmin_pu, case.study.limits.vmax_pu) == (0.9, 1.07)
    assert case.network.find("Load.801").kw == pytest.approx(200 * 0.8)
    assert case.network.find("Line.800801").normal_amps == 25
    assert not case.network.find("PVSystem.pv_mg1a").grid_forming


def test_a_fault_isolates_its_block_while_it_lasts(corpus, tmp_path):
    fault = {"event_type": "fault", "affected_asset": "line.702703", "timestep": 1}
    path = tmp_path / "events.json"
    path.write_text(json.dumps([fault | {"event_data": {"duration_ms": 5e6}}]))
    out = [build_case(ieee13(corpus, onm={"events": str(path), "step": k})).out for k in (2, 3)]
    assert out == [{"Line.702703", "Line.701702", "Line.703800", "PVSystem.pv_mg1a"}, set()]
    path.write_text(json.dumps([fault | {"affected_asset": "line.702730"}]))
    with pytest.raises(fp.InputError, match=r"events\.json: line\.702730: .* mean line\.702703"):
        build_case(ieee13(corpus, onm={"events": str(path)}))


def test_a_feeder_is_written_for_onm(cli, corpus, tmp_path):
    source = corpus / "onm/network.ieee13mod.dss"
    assert cli("convert", source, "case.dss", "--to", "onm").status == 0
    settings = json.loads((tmp_path / "case.settings.json").read_text())
    assert schema_errors(corpus, "input-settings.schema.json", settings) == []
    assert schema_errors(corpus, "input-settings.schema.json", {"switch": {"s": {"state": 1}}})
    assert "batchedit" not in (tmp_path / "case.dss").read_text().lower()
    assert gap_to_opendss(fp.read(source), tmp_path / "case.dss") < 1e-5
    study = fp.Study(problem="partition", feeder="case.dss", onm={"settings": "case.settings.json"})
    opened = {switch.name for switch in build_case(study).network.switches if not switch.closed}
    assert opened == {"Line.680675", "Line.801675"}
