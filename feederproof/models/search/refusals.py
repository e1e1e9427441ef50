"""Say which better plans AC refused, for what limit, and what would allow each."""

import math
from collections.abc import Iterator

from feederproof._text import some
from feederproof.models.search.areas import Breach
from feederproof.models.search.layouts import Layout
from feederproof.models.search.local import AcSearch, Candidate
from feederproof.network import Branch, Der, Line, Note
from feederproof.network.currents import limited_currents
from feederproof.study.case import Case
from feederproof.study.limits import energy_window
from feederproof.study.solution import Table

_SHOWN = 5
_SECONDARY_KV = 1.0
_NAMED = 6


def refusals(search: AcSearch, chosen: Layout | None) -> list[Candidate]:
    """Refused layouts that beat the chosen one, the nearest miss first and then better ones."""
    spanning = search.objective.spanning

    def worth(found: Candidate) -> float:
        return found.score if spanning else search.shed_cost(found.layout)

    own = search.assess(chosen)
    if chosen and spanning and not own:
        return []
    level = worth(own) if own else search.shed_cost(chosen) if chosen and not spanning else math.inf
    failed = [(c.breach.excess, worth(c), c) for c in search.tried.values() if c.breach]
    found = []
    for excess, cost, candidate in sorted(failed, key=lambda each: (*each[:2], each[2].score)):
        is_better = cost < level * (1 - 1e-3 * spanning) - 1e-9 and candidate.score < math.inf
        if is_better and (excess < math.inf or not spanning):
            level = cost
            found.append(candidate)
    return found if len(found) <= _SHOWN else [*found[: _SHOWN - 1], found[-1]]


def refusal_table(search: AcSearch, refused: list[Candidate]) -> Table:
    """A row for each, with its limit in that limit's own unit."""
    breaches = [each.breach for each in refused if each.breach]

    def finite(values: Iterator[float]) -> list[float | None]:
        return [round(value, 6) if math.isfinite(value) else None for value in values]

    return {
        "plan": [_steps(search, each.layout) for each in refused],
        "served_kw": [round(served_kw(search, each.layout), 3) for each in refused],
        "loss_kw": finite(each.loss_kw or math.nan for each in refused),
        "limit": [breach.check.kind for breach in breaches],
        "element": [breach.check.element for breach in breaches],
        "reached": finite(breach.value for breach in breaches),
        "allowed": finite(breach.limit for breach in breaches),
        "to_allow": [remedy(search, each) for each in refused],
    }


def refusal_note(search: AcSearch, refused: Candidate) -> Note:
    """One refusal in words."""
    assert refused.breach
    gain = f"serve {served_kw(search, refused.layout):,.1f} kW"
    gain = f"lose at most {refused.loss_kw:,.1f} kW" if search.objective.spanning else gain
    return Note(
        "warning",
        f"A plan that would {gain} was refused ({_steps(search, refused.layout)}): "
        f"{_cause(refused.breach)}. To allow it, {remedy(search, refused)}",
    )


def served_kw(search: AcSearch, layout: Layout) -> float:
    """The nominal load of a layout's live blocks."""
    case, live = search.network.case, {*layout.feed, *search.layouts.sourced}
    return sum(d.kw for d in case.supplied_loads if case.graph.block_of[d.terminal.bus] in live)


def remedy(search: AcSearch, refused: Candidate) -> str:
    """The study key that would lift the limit which a layout breaks most."""
    case, breach = search.network.case, refused.breach
    assert breach
    kind, name = breach.check.kind, breach.check.element
    if kind in ("vmin", "vmax", "loading", "unbalance"):
        return " or ".join(_network_keys(case, breach))
    if kind == "convergence":
        return "strengthen the supply to it"
    if kind == "ground":
        return f'give the island a ground source, such as connection = "wye" for {name}'
    if not isinstance(der := case.network.find(name), Der):
        return f"raise the capacity of {name}"
    live = next(area.blocks for area, each in refused.areas.items() if each.breach is breach)
    inside = [d for d in case.network.ders if case.graph.block_of[d.terminal.bus] in live]
    held = [d.name for d in inside if not d.dispatchable and abs(complex(d.kw, d.kvar)) > 0]
    short = abs(breach.value - breach.limit) * der.kva
    if kind == "kw_max":
        drained = energy_window(der, case.horizon.duration_h)[1] < der.max_kw
        energy = f", with more kwh for {der.name} or a shorter duration_h" * drained
        return f"add {_up(short, 0):,.0f} kW of generation in a [[der]] table{energy}"
    if held and kind != "ramp_max":
        names = some(held, _NAMED)
        return f"set dispatchable = true in a [[der]] table for {names}, held at present output"
    key = {"kw_min": "min_kw", "kvar_max": "max_kvar", "kvar_min": "min_kvar", "ramp_max": "ramp"}
    return f"widen {key.get(kind, kind)} in the [[der]] table of {der.name}"


def _network_keys(case: Case, breach: Breach) -> Iterator[str]:
    kind, name, limits = breach.check.kind, breach.check.element, case.study.limits
    branch = case.network.get(name, Branch) if kind == "loading" else None
    buses = [t.bus for t in branch.terminals] if branch else [name.removeprefix("bus ")]
    is_secondary = min(case.network.buses[bus].base_kv for bus in buses) * 3**0.5 <= _SECONDARY_KV
    if is_secondary and (limits.monitor_above_kv or 0) < _SECONDARY_KV:
        yield f"set limits.monitor_above_kv = {_SECONDARY_KV:g}"
    by, margins = abs(breach.value - breach.limit), case.margins
    if branch and limits.ratings == "normal":
        own = (limited_currents(branch, ratings) for ratings in ("normal", "emergency"))
        if all(a.amps * breach.value <= b.amps for a, b in zip(*own, strict=False)):
            yield 'set limits.ratings = "emergency"'
    if kind != "unbalance" and breach.check in margins.by_check:
        key = "tolerance_loading" if branch else "tolerance_pu"
        now = limits.tolerance_loading if branch else limits.tolerance_pu
        yield f"raise limits.{key} to {_up(now + by, 4):g}"
    elif isinstance(branch, Line):
        amps = branch.normal_amps if limits.ratings == "normal" else branch.emergency_amps
        yield f"give {name} amps = {_up(amps * breach.value, 0):g} in a [[limits.rule]]"
    elif branch:
        yield f"give {name} {_up(100 * by, 1):g}% more kva in a [[limits.rule]]"
    elif kind == "unbalance":
        yield f"set limits.unbalance = {_up(breach.value, 4):g}"
    else:
        value = _up(breach.value, 3) if kind == "vmax" else -_up(-breach.value, 3)
        rule = " in its [[limits.rule]]" if margins.own(breach.check) else ""
        yield f"set {'limits.' * (not rule)}{kind}_pu = {value:g}{rule}"


def _cause(breach: Breach) -> str:
    kind, name = breach.check.kind, breach.check.element
    if kind in ("vmin", "vmax"):
        return f"{name} would reach {breach.value:.4f} pu, where {breach.limit:.4f} is allowed"
    if kind in ("loading", "kva", "unbalance"):
        what = "unbalance" if kind == "unbalance" else "of its rating"
        return f"{name} would reach {breach.value:.1%} {what}, where {breach.limit:.1%} is allowed"
    causes = {
        "convergence": "it has no power flow",
        "ground": f"{name} gives its line-to-neutral load no ground source",
        "kw_max": f"{name} would have to give more kW than it has",
        "kw_min": f"{name} would have to give less kW than it can, or absorb it",
        "ramp_max": f"{name} could not follow the load within its ramp",
    }
    return causes.get(kind, f"{name} would leave its kvar range")


def _steps(search: AcSearch, layout: Layout) -> str:
    layouts, formers = search.layouts, search.network.formers
    operated = sorted(layouts.operated(layout))
    parts = {
        "open": [layouts.graph.links[k].name for k in operated if k in layouts.start],
        "close": [layouts.graph.links[k].name for k in operated if k not in layouts.start],
        "form with": [d.name for k, d in enumerate(formers, layouts.switches) if k in layout.links],
    }
    steps = (f"{verb} {some(names, _NAMED)}" for verb, names in parts.items() if names)
    return "; ".join(steps) or "leave every switch"


def _up(value: float, digits: int) -> float:
    return math.ceil(value * 10**digits) / 10**digits
