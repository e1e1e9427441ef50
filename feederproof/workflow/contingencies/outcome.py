"""What a fault and its plan come to: kW, customers, the binding limit, and hours off."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from feederproof.models.search.layouts import GRID, Layout
from feederproof.models.search.local import AcSearch
from feederproof.models.search.refusals import refusals, remedy, served_kw
from feederproof.network import Load, Note
from feederproof.report.claims import cause, worst_failures
from feederproof.study.case import Case
from feederproof.study.faults import Fault, FaultLocator
from feederproof.study.plan.switching import remote_switches
from feederproof.validation.order import Order
from feederproof.validation.order.table import order_tables
from feederproof.validation.reported import reported_notes
from feederproof.validation.verdict import Verdict
from feederproof.workflow.instructions import der_tables, order_notes

_NOTHING_KW = 1e-6


class RefusedPlan(NamedTuple):
    """A plan that the search found to hold, and `why` it was not taken."""

    served_kw: float = 0.0
    why: str = ""
    limit: str = ""
    element: str = ""


def after_trip(case: Case, fault: Fault) -> dict[str, Any]:
    """A fault's row if nothing were restored. `case` is as before the fault."""
    live = FaultLocator(case).depth.keys() - fault.tripped
    tripped = _loads(case, fault.tripped)
    return {
        "fault": fault.elements[0],
        "tripped_kw": _kw(tripped),
        "customers_tripped": sum(load.customers for load in tripped),
        "isolated_kw": _kw(_loads(case, fault.section)),
        **_service(case, {load.name for load in _loads(case, live)}),
        "off_h": {k: None for k in sorted(fault.tripped) if case.graph.blocks[k].loads},
    }


def planned(before: Case, case: Case, verdict: Verdict, refused: str) -> dict[str, Any]:
    """The fields that a judged plan gives. One that failed restores nothing, and has no steps."""
    found, plan, (order,) = verdict.validation, verdict.plan, verdict.orders
    fields = {"verdict": found.verdict, "ac_proof": found.ac_proof, "samples": found.sample_count}
    if found.verdict != "pass":
        causes = [*found.defects, *(f"{cause(each)}." for each in worst_failures(found)[:2])]
        return fields | {"explanation": " ".join(["Its last plan failed validation.", *causes])}
    assert case.fault
    steps = order_tables([order])["switching"]
    pairs = zip(steps["action"], steps["element"], strict=True)
    operations = [(verb, name) for verb, name in pairs if verb in ("open", "close")]
    ends_closed = {name: verb == "close" for verb, name in operations}
    was_closed = {line.name for line in before.network.switches if line.closed}
    changes = {
        "open": tuple(n for n, closed in ends_closed.items() if not closed and n in was_closed),
        "closed": tuple(n for n, closed in ends_closed.items() if closed and n not in was_closed),
    }
    notes = [*case.fault.notes(), *order_notes(case, plan, [order])]
    notes += [Note("warning", refused)] * bool(refused)
    if "reported" in found.tables:
        notes += reported_notes(found.tables["reported"])
    return fields | {
        **_service(case, {load.name for load in case.supplied_loads} - set(plan.shed_loads)),
        "actions": len(operations) - len(case.fault.trips),
        "needs": found.needs,
        "plan": plan.model_copy(update=changes | {"islands": (), "shed_loads": ()}),
        "tables": {"steps": steps, **der_tables(case, plan)},
        "notes": tuple(notes),
        "off_h": _hours_off(before, case.fault, order),
    }


def dark_load(
    before: Case,
    fault: Fault,
    search: AcSearch,
    found: Layout | None,
    refused: RefusedPlan,
) -> dict[str, Any]:
    """Why healthy load stays dark: a limit and its element, or no tie."""
    layouts, case = search.layouts, search.network.case
    reached = {GRID}
    for block in (waiting := [GRID]):
        for k, child in layouts.onward[block]:
            is_cut = k < layouts.switches and layouts.graph.links[k].name in fault.out
            if child not in reached and not is_cut:
                reached.add(child)
                waiting.append(child)
    reachable = _kw(_loads(case, (reached - {GRID}) | layouts.sourced))
    no_tie = _kw(case.supplied_loads) - _kw(_loads(before, fault.section)) - reachable
    held = reachable - served_kw(search, found) if found else 0.0
    fields: dict[str, Any] = {"held_back_kw": _rounded(held), "no_tie_kw": _rounded(no_tie)}
    if found and _rounded(held) <= _NOTHING_KW:
        return fields | {"limit": "no tie" * (_rounded(no_tie) > _NOTHING_KW)}
    beyond = refusals(search, found)
    if refused.why and (not beyond or reachable - refused.served_kw <= held / 2):
        return fields | {"limit": refused.limit, "limit_element": refused.element}
    for nearest in beyond[:1]:
        assert nearest.breach
        return fields | {
            "limit": nearest.breach.check.kind,
            "limit_element": nearest.breach.check.element,
            "to_allow": remedy(search, nearest),
        }
    is_capped = case.study.switching.max_actions is not None
    return fields | {"limit": "max_actions" if is_capped else "cost"}


def _hours_off(case: Case, fault: Fault, order: Order) -> dict[int, float | None]:
    """When each tripped block is fed for good. What is off only between two steps is momentary."""
    graph, timeline = order.judge.graph, list(_times(case, fault, order))
    supplies = [graph.supply(step.state) for step in order.steps] or [graph.supply(order.start)]
    found: dict[int, float | None] = {}
    for number in FaultLocator(case).depth:
        if loads := case.graph.blocks[number].loads:
            section = graph.sections.of_bus[loads[0].terminal.bus]
            if section not in supplies[-1]:
                found[number] = None
            elif number in fault.tripped:
                last_dark = max(k for k, supply in enumerate(supplies) if section not in supply)
                found[number] = timeline[last_dark + 1]
    return found


def _times(case: Case, fault: Fault, order: Order) -> Iterator[float]:
    """The hours from the fault to each step. From the first manual switch on, it takes a crew."""
    study, waited, by_crew = case.study, 0.0, not case.study.switching.remote
    remote = remote_switches(case)
    for number, step in enumerate(order.steps):
        for action in step.actions if number or not fault.trips else ():
            by_crew |= action.verb in ("open", "close") and action.element not in remote
            by_crew |= action.verb == "close" and _is_fuse(fault, action.element)
        if number and order.steps[number - 1].state.cold and not step.state.cold:
            waited += study.loads.cold_load_h * any(a.verb == "wait" for a in step.actions)
        times = study.reliability
        yield waited + (times.switching_h if by_crew else times.remote_switching_h)


def _is_fuse(fault: Fault, name: str) -> bool:
    return fault.trips.get(name, "").startswith("Fuse.")


def _loads(case: Case, blocks: Collection[int]) -> list[Load]:
    unsupplied = set(case.unsupplied)
    loads = (load for number in sorted(blocks) for load in case.graph.blocks[number].loads)
    return [load for load in loads if load.name not in unsupplied]


def _service(case: Case, served: set[str]) -> dict[str, Any]:
    dark = [load for load in case.network.loads if load.name not in served]
    return {
        "served_kw": _kw([load for load in case.network.loads if load.name in served]),
        "unserved_kw": _kw(dark),
        "customers_unserved": sum(load.customers for load in dark),
    }


def _kw(loads: Collection[Load]) -> float:
    return round(sum(load.kw for load in loads), 6) + 0.0


def _rounded(kw: float) -> float:
    return round(kw, 3) + 0.0
