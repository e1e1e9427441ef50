"""A timeline that holds is in hand early, and only a better one replaces it."""

from dataclasses import replace

import pytest
from support.outages import der, feeder, outage, profile, served

import feederproof as fp
from feederproof.models.problems.partition.timeline import search
from feederproof.validation import handover

LOAD = [1.0, 1.3, 1.9, 3.2, 1.3, 1.0]
# Of blocks of 30, 20 and 40 kW, 100 kW carries 90, 70, 50, 30, 70 and 90; and 30 throughout.
BEST = [90, 70 * 1.3, 50 * 1.9, 30 * 3.2, 70 * 1.3, 90]
PLAIN = [30 * factor for factor in LOAD]


@pytest.fixture
def study(tmp_path):
    path, day = feeder(tmp_path, {"a": 30, "b": 20, "c": 40}), profile(tmp_path, load=LOAD)
    return outage(path, [der("g", 100)], 6, {"profile": day, "min_gain": 0})


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(search, "_FEW_BLOCKS", 0)


@pytest.fixture
def no_later_order(monkeypatch):
    safe_order = handover.safe_order

    def only_the_first(case, plan, before, *rest):
        order = safe_order(case, plan, before, *rest)
        return replace(order, failure="None was found.") if before else order

    monkeypatch.setattr(handover, "safe_order", only_the_first)


def texts(result):
    return " ".join(note.text for note in result.notes)


def test_a_widening_search_ends_at_the_best_timeline(study, large):
    result = fp.run(study)
    assert served(result) == pytest.approx(BEST)
    assert result.status == "optimal" and len(result.repair) == 1


def test_with_no_time_it_ends_at_the_plain_one_and_says_so(study, large):
    result = fp.run(study.updated({"solver.time_limit_s": 1e-3}))
    assert served(result) == pytest.approx(PLAIN)
    assert result.status == "time_limit" and "A longer solver.time_limit_s" in texts(result)
    # The bound is still that of every timeline, at 10 for each kWh that is shed.
    assert result.objective - result.bound >= 0.95 * 10 * (sum(BEST) - sum(PLAIN))


def test_changes_that_no_order_reaches_leave_the_plain_one(study, large, no_later_order):
    result = fp.run(study)
    assert served(result) == pytest.approx(PLAIN)
    assert "A cheaper plan cannot be reached" in texts(result) and result.status != "optimal"


def test_a_small_feeder_turns_to_the_plain_one_as_its_rounds_run_out(study, no_later_order):
    result = fp.run(study.updated({"validation.repair_rounds": 2}))
    assert served(result) == pytest.approx(PLAIN)
