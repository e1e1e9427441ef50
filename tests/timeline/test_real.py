"""Timelines on public feeders, and the bundled example, each confirmed in plain OpenDSS."""

import math

import numpy as np
import pytest
from support import CASES
from support.outages import check_periods, given_kw, replayed

import feederproof as fp
from feederproof.study.case import build_case
from feederproof.study.file import read_study

CHECKS = {"samples": 4, "opendss_samples": 1, "workers": 1}


def onm(corpus, feeder, settings, events, last_step):
    files = {"settings": str(corpus / "onm" / settings), "events": str(corpus / "onm" / events)}
    keys = {"onm": files | {"last_step": last_step}, "validation": CHECKS, "solver": {"gap": 0.02}}
    return fp.Study(problem="partition", feeder=corpus / "onm" / feeder, **keys)


def test_ieee13_serves_more_than_onm_does(corpus, tmp_path):
    study = onm(corpus, "ieee13_feeder.dss", "ieee13_settings.json", "ieee13_events.json", 8)
    result = fp.run(study)
    case = build_case(result.study)
    assert case.study == result.study and set(case.timeline.cold_load) == {2}
    # What ONM's own tests say that it sheds, step by step.
    first = ["675a", "675b", "675c", "692_1", "692_3", "702", "703"]
    theirs = [first] * 2 + [["702", "703", "801"]] * 4 + [["702", "703"]] * 2
    shed_kwh = sum(
        load.kw * factor
        for names, factors in zip(theirs, case.timeline.load, strict=True)
        for load, factor in zip(case.network.loads, factors, strict=True)
        if load.name.removeprefix("Load.") in names
    )
    assert result.passed and result.metrics["shed_kwh"] < shed_kwh
    assert result.tables["timeline"]["closings"][0] == 0
    assert max(result.tables["timeline"]["closings"]) == 1
    assert len(check_periods(result, tmp_path, 0.9, 1.1)) == 8


def test_iowa_240_runs_through_its_events(corpus, tmp_path):
    files = "network.iowa240.dss", "settings.iowa240.json", "events.iowa240.json"
    result = fp.run(onm(corpus, *files, 24))
    assert result.passed
    # Its voltages are judged below, since the file's own bases miss some buses.
    drawn = check_periods(result, tmp_path, 0, math.inf)
    assert drawn == pytest.approx(result.tables["timeline"]["served_kw"], rel=1e-3)
    # From its files: the step at which each breaker is freed, and each store's kWh and kVA.
    freed = {"cb_101": 6, "cb_201": 12, "cb_301": 18, "cb_102": 25, "cb_204": 25, "cb_303": 25}
    sizes = {"bat1": (400, 200), "bat2": (1600, 800), "bat3": (1600, 800)}
    stored = {name: kwh for name, (kwh, _) in sizes.items()}
    for step, engine in enumerate(replayed(tmp_path), 1):
        volts = np.array(engine.Circuit.AllBusVMag())
        primary = volts[(volts > 1e3) & (volts < 2e4)] / (13.8e3 / 3**0.5)
        assert primary.min() >= 0.95 and primary.max() <= 1.05
        for name, first in freed.items():
            engine.Circuit.SetActiveElement(f"Line.{name}")
            carries = engine.CktElement.Enabled() and max(engine.CktElement.Powers()) > 1
            assert step >= first or not carries
        for name, (kwh, kva) in sizes.items():
            stored[name] -= (kw := given_kw(engine, name))
            assert abs(kw) <= kva + 0.01 and -0.01 <= stored[name] <= kwh + 0.01
        left = result.tables["timeline"]["stored_kwh"][step - 1]
        assert sum(stored.values()) == pytest.approx(left, abs=0.5)
    assert step == 24 and not any(result.tables["timeline"]["shed_kw"][17:])


def test_the_example_carries_its_clinic(tmp_path):
    changes = {f"validation.{key}": value for key, value in CHECKS.items()}
    result = fp.run(read_study(CASES / "ieee37/timeline.toml").updated(changes))
    assert result.passed and result.table("priority")["hours"].tolist() == [12]
    assert result.validation.needs == "rule" and result.validation.ac_proof == "proved"
    check_periods(result, tmp_path)
    burnt = sum(given_kw(engine, "diesel") for engine in replayed(tmp_path))
    assert 5000 - burnt == pytest.approx(result.tables["timeline"]["fuel_kwh"][-1], abs=0.5)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Who is on when" in page and "It carries Load.s728 for 12 of the 12 h" in page
