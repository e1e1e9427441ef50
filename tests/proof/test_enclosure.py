"""The proved bounds against plain OpenDSS, on random feeders of every kind of element."""

from dataclasses import replace

import numpy as np
import pytest
from support.proof_readings import FORMER, check_inside, in_opendss
from support.varied_feeders import varied_feeder

import feederproof as fp
from feederproof.study.limits import Margins
from feederproof.study.plan import Setpoint
from feederproof.study.plan.operate import completed
from feederproof.study.uncertainty import BudgetSet, ProductSet
from feederproof.validation.checker import CheckerInput, FeasibilityChecker
from feederproof.validation.evaluator import LimitEvaluator
from feederproof.validation.proof import enclosure, limits, state, wide
from feederproof.validation.proof.state import prove_state
from feederproof.workflow.prepare import prepare

SETS = [{}, {"budget": 2.5}, {"zones": 3}, {"zones": 4, "budget": 1.5}]


class Trial:
    """A seeded feeder, on the grid or islanded, with uncertain sun and a generator on a rule."""

    def __init__(self, seed, folder):
        self.rng = rng = np.random.default_rng((seed, 1))
        self.path, self.islanded = folder / "varied.dss", seed % 3 == 2
        self.path.write_text(varied_feeder(seed))
        study = fp.Study(
            problem="partition",
            feeder=self.path,
            grid={"connected": not self.islanded},
            der=[FORMER] * self.islanded,
            uncertainty={"load": rng.choice([0.1, 0.2, 0.3]), **SETS[seed % 4]},
        )
        self.case = case = prepare(study)
        ders = [der.name for der in case.network.ders]
        formers = {name: Setpoint(voltage_pu=1.03) for name in ders[2:]}
        self.plan = completed(case, fp.Plan(grid_forming=tuple(formers), dispatch=formers))
        checker = FeasibilityChecker(CheckerInput(case, self.plan))
        self.evaluator = checker.evaluator
        self.point = checker.proposer.planned(checker.proposer.nominal)
        sun = BudgetSet.box(np.array([0.4]), np.array([1.1]), np.array([1.0]))
        self.set = ProductSet((case.uncertainty, sun))
        self.slopes = np.zeros((len(ders), len(self.set.nominal)), dtype=complex)
        self.slopes[0, :-1] = [rng.choice([0, 0.2 + 0.1j]) * d.kw for d in case.network.loads]
        self.slopes[1, -1] = 200

    def prove(self, evaluator=None, **options):
        return prove_state(
            evaluator or self.evaluator, self.point, self.set, self.slopes, **options
        )

    def hard_values(self, proof):
        """Random vertices, samples, and the loadings that the proof found hardest."""
        directions = self.rng.normal(size=(40, len(self.set.nominal)))
        directions[:2] = [[1], [-1]] * np.append(np.ones(directions.shape[1] - 1), -1)
        found = [self.set.worst(directions), self.set.sample(self.rng, 10)]
        for point in proof.hardest.values():
            sun = 1 + (point.der_kva[1, 0] - self.point.der_kva[1, 0]).real / 200
            found.append(np.append(point.load, sun))
        return np.vstack(found)

    def in_opendss(self, values):
        der_kva = self.point.der_kva[:, 0] + (values - self.set.nominal) @ self.slopes.T
        return in_opendss(self.path, self.evaluator, values[:, :-1], der_kva)


@pytest.mark.parametrize(
    ("seed", "way"),
    [(seed, way) for seed in range(12) for way in ("exact", "swept")]
    + [(seed, "sharpened everywhere") for seed in (0, 1, 2, 7)]
    + [(seed, "anchored") for seed in range(12)]
    + [(seed, "anchored, sharpened everywhere") for seed in (1, 8)],
)
def test_opendss_stays_inside_the_bounds(seed, way, tmp_path, monkeypatch):
    trial = Trial(seed, tmp_path)
    if way == "swept":  # as on a large feeder
        for name in ("_EXACT_BOX", "_EXACT_OTHER", "_EXACT_THOROUGH"):
            monkeypatch.setattr(enclosure, name, 0)
    if "anchored" in way:  # as near collapse, with few anchors so that the rests count
        monkeypatch.setattr(state, "_in_parts", lambda *_: ([], ""))
        monkeypatch.setattr(wide, "_MOST_ANCHORS", 8)
    if "sharpened everywhere" in way:
        monkeypatch.setattr(limits.LimitBounds, "_next", every_goal_in_turn())
    proof = trial.prove(effort={"swept": 0, "anchored": 1}.get(way, 1500), thorough=True)
    assert proof.bounds is not None, proof.reason
    volts, sizes, former = trial.in_opendss(trial.hard_values(proof))
    bounds = proof.bounds
    check_inside(bounds, trial.evaluator, volts, sizes, former)
    if way not in ("swept", "anchored"):
        loading = len(trial.evaluator.currents.names)
        assert volts.min() - bounds.volts.min() < 0.002
        assert bounds.volts.max() - volts.max() < 0.002
        assert bounds.phasors[:loading].max() - sizes[:, :loading].max() < 0.01


def every_goal_in_turn():
    done = [0]

    def goals(self, _):
        listed = np.unique(self._goal[self._goal >= 0])
        done[0] += 32
        return np.unique(listed[np.arange(done[0] - 32, done[0]) % len(listed)])

    return goals


@pytest.mark.parametrize("seed", range(12))
def test_a_limit_just_inside_a_true_worst_case_is_never_proved(seed, tmp_path):
    trial = Trial(seed, tmp_path)
    evaluator, first = trial.evaluator, trial.prove(effort=1000, thorough=True)
    volts, sizes, former = trial.in_opendss(trial.hard_values(first))
    checks, limit = evaluator.checks, trial.case.study.limits
    true = np.full(len(checks), -np.inf)
    true[evaluator.kind == "vmin"] = limit.vmin_pu - volts.min(axis=0)
    true[evaluator.kind == "vmax"] = volts.max(axis=0) - limit.vmax_pu
    true[evaluator.plain :] = sizes.max(axis=0) - evaluator.radius
    if trial.islanded:
        name = trial.plan.grid_forming[0]
        true[checks.index(("kw_max", name, ""))] = former.real.max() / 3000 - 1
    # Every limit is moved to where it is just proved; then one at a time is moved to just inside.
    room = dict.fromkeys(checks, np.inf)
    for check, excess in zip(checks, first.excess, strict=True):
        room[check] = min(room[check], -excess - 1e-4)

    def with_margins(changes):
        margins = Margins({c: m for c, m in room.items() if m < 0} | changes)
        return LimitEvaluator(replace(trial.case, margins=margins), trial.plan)

    assert trial.prove(with_margins({}), effort=1000).proved
    for kind in dict.fromkeys(evaluator.kind[np.isfinite(true)]):
        rows = np.flatnonzero((evaluator.kind == kind) & np.isfinite(true))
        k = rows[true[rows].argmax()]
        proof = trial.prove(with_margins({checks[k]: 1e-5 - true[k]}), effort=300, thorough=True)
        assert not proof.proved and proof.excess[k] > 5e-6
