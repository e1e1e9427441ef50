"""The change from one period of a timeline to the next, as a switching order meets it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from feederproof.network import Der
from feederproof.study.limits import IN_PU, Check
from feederproof.study.plan.switching import PassingState
from feederproof.validation.order.judge import Loadings
from feederproof.validation.order.operations import KEPT, Action, Step

_SLIGHT_PU, _SLIGHT_SHARE = 0.005, 0.05
_SWINGS = 6
_STEPS_H = 0.25  # for which a store that forms must have room for the charge that a step gives it


def paired(before: Loadings, now: Loadings, hard: int) -> Loadings:
    """Both periods on the same courses; and then the first `hard` courses again, after each of
    those that leave the DERs at an extreme. Load and sun may swing from end to end."""
    assert before.der_kva is not None and now.most_kw is not None
    kva, own = before.der_kva, np.arange(before.load.shape[1])
    firm = np.minimum(kva.real, now.most_kw.min(axis=1, keepdims=True))
    totals = [each.sum(axis=0) for each in (firm, kva.real, kva.imag)]
    rows = [row for row in (*totals, *kva.real, *kva.imag) if np.ptp(row) > 1e-6]
    extremes = (int(column) for row in rows for column in (row.argmin(), row.argmax()))
    ends = [*{tuple(kva[:, k].round(3)): k for k in extremes}.values()][:_SWINGS]
    earlier = np.concatenate([own, *(np.full(hard, end) for end in ends)])
    later = np.concatenate([own, *(own[:hard] for _ in ends)])
    return replace(now[later], before=before[earlier], courses=len(own))


def firm_outputs(loadings: Loadings, *states: PassingState) -> dict[int, complex]:
    """For each DER that keeps its output in all these states: the expected one, as far as it has
    that on every course."""
    if (before := loadings.before) is None:
        return {}
    assert before.der_kva is not None and before.most_kw is not None
    kva = before.der_kva[:, 0]
    firm = np.round(np.minimum(kva.real, before.most_kw.min(axis=1)) + 1j * kva.imag, 3)
    kept = (k for k in range(len(kva)) if all(state.outputs[k] == KEPT for state in states))
    return {k: complex(firm[k]) for k in kept}


def least_kw(ders: Sequence[Der], kw: np.ndarray, step_h: float) -> np.ndarray:
    """The fastest charge that each store has room for, by DER and course, after it has given
    these `kw`, which run by course, period and DER."""
    found = np.full((len(ders), len(kw)), -np.inf)
    for k, der in enumerate(ders):
        if np.isfinite(der.capacity_kwh):
            own = kw[:, :, k]
            drawn = np.where(own > 0, own / der.discharge_efficiency, own * der.charge_efficiency)
            room = der.capacity_kwh - der.stored_kwh + drawn.sum(axis=1) * step_h
            found[k] = -np.maximum(room, 0) / der.charge_efficiency / min(step_h, _STEPS_H)
    return found


def is_slight(broken: Mapping[Check, float]) -> bool:
    """Whether some limit is broken, and each so little that it can be borne for a few steps."""
    return bool(broken) and all(
        excess <= (_SLIGHT_PU if check.kind in IN_PU else _SLIGHT_SHARE)
        for check, excess in broken.items()
    )


def timed(steps: Sequence[Step], isolations: Sequence[Action], period: int) -> list[Step]:
    """The steps, with a note on each that comes before the period, and with its outages isolated
    as it begins, where no earlier step has done that."""
    found, waited = list[Step](), False
    named = {action.element: action for action in isolations}
    done = set[str]()
    for actions, state in steps:
        if state.early:
            own = [named.get(a.element, a) if a.verb in ("open", "isolate") else a for a in actions]
            done |= {action.element for action in own}
            notes = ("; ".join(filter(None, [f"before period {period}", a.note])) for a in own)
            pairs = zip(own, notes, strict=True)
            found.append(Step(tuple(action._replace(note=note) for action, note in pairs), state))
        elif waited:
            found.append(Step(actions, state))
        else:
            waited, left = True, [action for action in isolations if action.element not in done]
            if actions[-1].verb == "set":
                found.append(Step((*actions, *left), state))
            else:
                found += [Step(actions, state), *(Step((action,), state) for action in left)]
    return found
