"""The steps from one state of a timeline to the next, followed with a former's kW by arithmetic."""

import json
from itertools import product

import pytest
from support.outages import der, feeder, outage, profile, served

import feederproof as fp
from feederproof.validation import handover
from feederproof.validation.order.judge import StepJudge

BOTH = {"closed": ["Line.a", "Line.b"], "grid_forming": ["Generator.g"]}
ONLY_A = BOTH | {"closed": ["Line.a"], "shed_loads": ["Load.b"]}


def typed(folder, *states):
    listed = [{"start": k, "stop": k + 1, **state} for k, state in enumerate(states)]
    (folder / "plan.json").write_text(json.dumps({"states": listed}))
    return folder / "plan.json"


def former_kw(result, spread):
    """What is left to the former after each step to state 2, as the sheet and the rule have it,
    with the load at either end in each period."""
    rule = result.table("rule").query("der == 'Generator.f'")
    for ends in product(("high", "low"), repeat=2):
        ruled = [
            rule[(rule.period == t) & rule.corner.str.startswith(end)].kw.iloc[0]
            for t, end in enumerate(ends, 1)
        ]
        kw, end = ruled[0], ends[0]
        for row in result.table("switching").query("state == 2").itertuples():
            end = ends[1] if row.action == "wait" else end
            if (row.action, row.element) == ("set", "Generator.f"):
                kw = ruled[1] if "as scheduled" in row.note else row.kw
            if "with the next step" not in row.note:
                yield row.served_kw * (1 + spread if end == "high" else 1 - spread) - kw


def with_follower(folder, load, spread):
    ders = [der("g", 100), der("f", 200, grid_forming=False)]
    day, path = {"profile": profile(folder, load=load)}, feeder(folder, {"a": 180, "b": 60})
    return outage(path, ders, 2, day, uncertainty={"load": spread})


@pytest.mark.parametrize("spread", [0, 0.05])
@pytest.mark.parametrize("load", [[1, 1.5], [1.5, 1], [1.15, 1.3]])
def test_a_follower_keeps_its_output_until_a_step_sets_it(load, spread, tmp_path):
    result = fp.run(with_follower(tmp_path, load, spread))
    assert served(result) == pytest.approx([x * (240 if x < 1.2 else 180) for x in load])
    assert result.validation.needs == "rule"
    kw = list(former_kw(result, spread))
    assert min(kw) > -0.1 and max(kw) < 100.1


def test_the_proof_covers_swings_that_the_judge_did_not_try(tmp_path, monkeypatch):
    """The follower carries all of 180 kW, less 20 for the former. The load may swing by 72 kW."""
    study = with_follower(tmp_path, [1, 1], 0.2)
    plan = fp.validate(study, typed(tmp_path, ONLY_A, BOTH)).plan
    follows = plan.schedule.corners["Generator.f"]
    corners = follows.model_copy(update={"kw": ((196, 196, 124, 124), (196, 196, 124, 124))})
    schedule = plan.schedule.model_copy(update={"corners": {"Generator.f": corners}})
    plan = plan.model_copy(update={"schedule": schedule})
    result = fp.validate(study, plan)
    kw = list(former_kw(result, 0.2))
    assert result.passed and min(kw) > -0.1 and max(kw) < 100.1

    paired = handover.paired
    monkeypatch.setattr(handover, "_STEP_DAYS", 1)
    monkeypatch.setattr(handover, "paired", lambda a, b, _: paired(a[[0]], b[[0]], 0))
    result = fp.validate(study, plan)
    assert min(former_kw(result, 0.2)) < -50
    assert result.validation.ac_proof == "not_proved" and result.validation.unproved_steps


def test_load_is_shed_before_a_follower_goes_out(tmp_path):
    ders = [der("g", 100), der("f", 60, grid_forming=False)]
    event = {"outages": ["Generator.f"], "first_period": 2}
    result = fp.run(outage(feeder(tmp_path, {"a": 90, "b": 50}), ders, 2, {"event": [event]}))
    assert served(result) == [140, 90]
    actions = result.table("switching").query("state == 2")["action"].tolist()
    assert actions.index("open") < actions.index("wait")


@pytest.mark.parametrize(("rise", "passes"), [(1.03, True), (1.1, False)])
def test_only_a_slight_overload_may_wait_for_a_switch_that_is_held(rise, passes, tmp_path):
    keys = {
        "profile": profile(tmp_path, load=[0.9, rise]),
        "event": [{"closed": ["Line.b"], "last_period": 1}],
    }
    study = outage(feeder(tmp_path, {"a": 70, "b": 30}), [der("g", 100)], 2, keys)
    result = fp.validate(study, typed(tmp_path, BOTH, ONLY_A))
    assert result.passed == passes
    if passes:
        (note,) = (note for note in result.notes if "Take them at once" in note.text)
        assert note.elements == ("state 2: kw_max at Generator.g, by 3.00%",)
    else:
        words = '"wait for period 2 to begin", kw_max at Generator.g is exceeded by 10.0%'
        assert words in " ".join(result.validation.defects)


def test_redispatch_is_tried_though_set_points_used_up_the_search(tmp_path, monkeypatch):
    """Shedding 200 kW swings the former by twice its range, whatever the follower is set to."""
    monkeypatch.setattr(StepJudge, "is_spent", lambda judge, _: judge.solved > 4)
    ders = [der("g", 100), der("f", 300, grid_forming=False)]
    day, path = profile(tmp_path, load=[1, 2]), feeder(tmp_path, {"a": 180, "b": 200})
    result = fp.validate(outage(path, ders, 2, {"profile": day}), typed(tmp_path, BOTH, ONLY_A))
    assert served(result) == [380, 360]
    actions = result.table("switching").query("state == 2")["action"].tolist()
    assert actions[:3] == ["follow", "open", "wait"]


def test_a_follower_that_tracks_the_sun_is_set_firm_for_a_step(tmp_path):
    """With PV at 140 to 260 kW, its former is at both ends of 0 to 120 kW before 80 kW is shed.
    With PV held to at most 140 kW, the former has 120 and then 40."""
    ders = [der("g", 121), der("sun", 400, kind="pv")]
    day = {"profile": profile(tmp_path, load=[1, 1.44], pv=[0.5, 0.5])}
    day["columns"] = {"load": ["Load.*"], "pv": ["Generator.sun"]}
    path = feeder(tmp_path, {"a": 180, "b": 80})
    study = outage(path, ders, 2, day, uncertainty={"pv": 0.3})
    result = fp.validate(study, typed(tmp_path, BOTH, ONLY_A))
    assert result.passed and result.validation.needs == "rule"
    steps = result.table("switching").query("state == 2")
    assert steps["action"].tolist()[:2] == ["set", "open"] and 139 <= steps["kw"].iloc[0] <= 140
