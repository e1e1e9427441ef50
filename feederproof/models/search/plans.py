"""Between the search's layouts and settings, and plans."""

import numpy as np

from feederproof.models.search.flows import AcNetwork, Settings
from feederproof.models.search.layouts import FedArea, Layout
from feederproof.models.search.local import AcSearch, Candidate
from feederproof.network import Transformer
from feederproof.study.limits import ANY, Check, Margins
from feederproof.study.plan import Plan, Setpoint
from feederproof.study.plan.operate import completed
from feederproof.study.scenarios import Scenarios
from feederproof.study.solution import Solution

_PLAINLY_LESS = 0.995
_PROOF_ROOM_PU = 2e-4


def layout_of(search: AcSearch, plan: Plan) -> Layout | None:
    """None if the search has no such layout, as when two formers share an island."""
    layouts, closed = search.layouts, set(plan.closed)
    links = {k for k, link in enumerate(layouts.graph.links) if link.name in closed}
    formers = enumerate(search.network.formers, layouts.switches)
    return layouts.grown(links | {k for k, der in formers if der.name in plan.grid_forming})


def plan_of(search: AcSearch, found: Candidate) -> Plan:
    """A candidate's plan, with the settings that cost and lose the least in AC.

    If its set-points fail a trial, the checker would move DERs. So where the grid feeds all and
    taps could do instead, the plan says at first that it needs nothing, and is tuned again.
    """
    tuned, is_firm = {}, search.firm_trials > 0 and bool(search.network.adjustable)
    for area, rough in found.areas.items():
        polished, former_kw = search.areas.polished(area, rough.settings, frozen=False)
        tuned[area] = (rough if polished.breach else polished).settings, former_kw
        is_firm &= area.former < 0 and not polished.breach and polished.settings.is_steady
    plan = _plan(search, found.layout, tuned)
    return plan.model_copy(update={"needs": "nothing"}) if is_firm and plan.dispatch else plan


def with_room(search: AcSearch, plan: Plan, hardest: Scenarios) -> Plan | None:
    """The same switching, with other settings that keep every voltage a little further inside its
    limits, also at the `hardest` loadings, for the proof in AC. None if none were found."""
    case = search.network.case
    if not case.study.validation.proof:
        return None
    room = Margins({Check(kind, ANY): _PROOF_ROOM_PU for kind in ("vmin", "vmax")})
    network = AcNetwork(case.tightened(room), search.network.formers)
    tighter = AcSearch(network, search.objective, search.layouts.start, search.layouts.barred)
    tighter.areas.add_scenarios(Scenarios.joined([hard_loadings(search), hardest]).load[:, 0])
    found = tighter.assess(layout_of(tighter, plan))
    if found is None or found.breach:
        return None
    other = plan_of(tighter, found)
    return other if other.shed_loads == plan.shed_loads else None


def solution_of(search: AcSearch, plan: Plan, cost: float) -> Solution:
    """One of the search's plans, with the loadings that shaped it."""
    return Solution("feasible", plan, cost, model="AC", worst=hard_loadings(search))


def hard_loadings(search: AcSearch) -> Scenarios:
    """The loadings of the set that shaped the search's plans."""
    loads = search.areas.load.T[~search.areas.is_pickup]
    return Scenarios.snapshots(loads[1:] if len(loads) > 1 else loads)


def learn(search: AcSearch, plan: Plan, failing: np.ndarray) -> bool:
    """Add the loadings at which a plan failed. If that tells nothing new, pass it over: false."""
    is_firm = bool(plan.needs and len(failing) and search.firm_trials > 0)
    is_new = search.add_scenarios(failing)
    search.unreached += not len(failing)
    if is_firm:
        search.firm_trials = (search.firm_trials - 1) * is_new
    elif not is_new and (layout := layout_of(search, plan)):
        search.refuse(layout)
    return is_new or is_firm


def cost_of(search: AcSearch, plan: Plan) -> float | None:
    """What a plan costs with its own set-points, if the search has its layout and allows it."""
    if (layout := layout_of(search, plan)) is None or not search.allows(layout):
        return None
    ders, cost = search.network.case.network.ders, search.switching_cost(layout)[0]
    # A switch that is no decision of the search's may leave dark what the layout feeds.
    case = search.network.case
    shed = set(plan.shed_loads).difference(case.unsupplied)
    blocks = (case.graph.blocks[k] for k in layout.feed)
    dark = [block.number for block in blocks if any(load.name in shed for load in block.loads)]
    cost += float(search.objective.dark[dark].sum())
    for area in search.layouts.areas(layout):
        inside = (
            d for d, k in zip(ders, search.network.der_block, strict=True) if k in area.blocks
        )
        paid = sum(der.cost_per_kwh * plan.dispatch.get(der.name, der).kw for der in inside)
        cost += max(paid * search.objective.hours, search.areas.least_cost(area))
    return cost


def loses_less(search: AcSearch, layout: Layout, plan: Plan, other: Plan) -> bool:
    """Whether, of two plans on one layout, the first one's settings lose plainly less in AC."""
    ours, theirs = (
        sum(
            search.areas.loss_kw(a, _settings(search, each, a))
            for a in search.layouts.areas(layout)
        )
        for each in (plan, other)
    )
    return ours < _PLAINLY_LESS * theirs


def with_best_outputs(search: AcSearch, plan: Plan) -> Plan | None:
    """A model's plan with its DERs' outputs tuned in AC, or None if that does not make it hold.

    What the model proved stays true: voltages, taps, banks and the centres of ramps do not move.
    """
    layout, tuned = layout_of(search, plan), {}
    if layout is None:
        return None
    for area in search.layouts.areas(layout):
        polished, former_kw = search.areas.polished(area, _settings(search, plan, area), True)
        search.areas.suggest(area, polished.settings)
        if not polished.breach:
            tuned[area] = polished.settings, former_kw
    if len(tuned) < len(search.layouts.areas(layout)):
        return None
    best, ders = _plan(search, layout, tuned).dispatch, search.network.case.network.ders
    ramped = {der.name for der in ders if der.ramp < np.inf}
    dispatch = {
        name: best[name].model_copy(update={"kw": point.kw} if name in ramped else {})
        for name, point in plan.dispatch.items()
    }
    return plan.model_copy(update={"dispatch": dispatch})


def _settings(search: AcSearch, plan: Plan, area: FedArea) -> Settings:
    network = search.network
    steps = network.today.copy()
    for k, (transformer, winding) in enumerate(network.regulated):
        if transformer.name in plan.taps and (step := transformer.windings[winding].tap_step):
            steps[k] = round(
                (plan.taps[transformer.name] - transformer.windings[winding].tap) / step
            )
    for k, bank in enumerate(network.banks, len(network.regulated)):
        steps[k] = plan.capacitors.get(bank.name, steps[k])
    points = (plan.dispatch.get(der.name, der) for der in network.case.network.ders)
    der_kva = np.array([complex(point.kw, point.kvar) for point in points]).reshape(-1, 1)
    former = plan.dispatch.get(network.formers[area.former].name) if area.former >= 0 else None
    return Settings((former and former.voltage_pu) or 1.0, steps, der_kva)


def _plan(search: AcSearch, layout: Layout, tuned: dict[FedArea, tuple[Settings, float]]) -> Plan:
    network, layouts = search.network, search.layouts
    ders, dispatch, taps, capacitors = network.case.network.ders, {}, {}, {}
    for area, (settings, former_kw) in tuned.items():
        former = network.formers[area.former] if area.former >= 0 else None
        for der, block, kva in zip(ders, network.der_block, settings.der_kva[:, 0], strict=True):
            if der is former:
                voltage = round(settings.voltage, 9)
                dispatch[der.name] = Setpoint(kw=round(former_kw, 6), voltage_pu=voltage)
            elif der.dispatchable and block in area.blocks:
                kw, kvar = (round(float(part), 6) + 0.0 for part in (kva.real, kva.imag))
                dispatch[der.name] = Setpoint(kw=kw, kvar=kvar)
        for k, step in enumerate(settings.steps.tolist()):
            branch = (
                network.adjusted(k, step)[0] if network.adjustable_block[k] in area.blocks else None
            )
            if isinstance(branch, Transformer):
                taps[branch.name] = branch.windings[network.regulated[k][1]].tap
            elif branch and step >= 0:
                capacitors[branch.name] = bool(step)
    closed = layouts.start ^ layouts.operated(layout)
    states = {
        s.name: k in closed for k, link in enumerate(layouts.graph.links) for s in link.switches
    }
    plan = Plan(
        open=tuple(name for name, is_closed in states.items() if not is_closed),
        closed=tuple(name for name, is_closed in states.items() if is_closed),
        grid_forming=tuple(network.formers[a.former].name for a in tuned if a.former >= 0),
        dispatch=dispatch,
        taps=taps,
        capacitors=capacitors,
    )
    return completed(network.case, plan)
