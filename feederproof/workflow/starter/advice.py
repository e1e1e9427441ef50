"""What `init` tells the user, on the terminal and at the head of the study."""

from collections.abc import Iterator

from feederproof.report.wording import count, some
from feederproof.workflow.starter.survey import Survey


def findings(s: Survey) -> Iterator[str]:
    """What the feeder has."""
    network = s.network
    yield (
        f"{network.name}: {count(len(network.buses), 'bus', 'buses')}, "
        f"{count(len(network.loads), 'load')} of {s.load_kw:,.1f} kW in all, "
        f"{count(len(s.case.graph.blocks), 'block')} between switches."
    )
    ders = [
        f"{der.name} ({der.max_kw:,.0f} kW{', may form the grid' * der.grid_forming})"
        for der in sorted(network.ders, key=lambda der: (not der.grid_forming, -der.max_kw))
    ]
    yield _listed("Closed switches", [line.name for line in s.closed])
    yield _listed("Open switches and lines", [line.name for line in s.open])
    if s.stubs:
        yield _listed("Ties drawn as stubs", [f"{line.name} to {bus}" for line, bus in s.stubs])
    yield _listed("DERs", ders, 4)
    if s.broken is None:
        yield "As built, the feeder has no power flow: check its loads with `feederproof inspect`."
    else:
        broken = ["{limit} {value:.3f} at {element} phase {phase}".format(**v) for v in s.broken]
        yield _listed("Violations as built", broken, 3)


def wants(s: Survey) -> Iterator[str]:
    """What the problem needs and the feeder lacks, and what was assumed in its place."""
    if s.problem == "partition" and not s.formers:
        yield (
            "To add: no DER can form the grid, so this study keeps the grid connected. For "
            "microgrids, add a [[der]] with grid_forming = true and set grid.connected = false."
        )
    supply_kw = sum(der.max_kw for der in s.network.ders)
    if s.problem == "partition" and s.formers and supply_kw < s.load_kw:
        yield f"To check: the DERs give {supply_kw:,.0f} kW at most, so some load will be dark."
    if s.problem == "partition" and len(s.case.graph.blocks) == 1 and not s.all_operable:
        yield (
            "To add: no switch divides the feeder, so it is served whole or not at all. List the "
            "lines that can be opened in switching.operable."
        )
    if s.problem == "reconfigure" and not s.has_tie:
        yield (
            "To add: the feeder has no tie, so there is nothing to reconfigure, and this study "
            "will not run yet. Add a [[tie]], and lines that may open for it in switching.operable."
        )
    if s.problem == "resize" and not s.pv:
        yield 'To add: the feeder has no PV to cap. Add a [[der]] with kind = "pv".'
    if s.problem == "resize" and not s.has_shapes:
        yield "To add: the feeder has no load shapes. Name a CSV of forecasts in resize.profile."
    if s.problem == "harden" and not s.formers:
        yield (
            "To add: no DER can form the grid, so all that a storm cuts off is dark. If there is "
            "one, add a [[der]] with grid_forming = true."
        )
    if s.problem == "schedule":
        yield "To add: the history and the prices are made up. Put in your own."
        if not any(der.dispatchable and der.kind != "pv" for der in s.network.ders):
            yield "To add: with no generator or store, only trade is scheduled. Add a [[der]]."
    if s.is_large and s.problem not in ("resize", "schedule"):
        yield "To check: the feeder is large, so its loads stray in zones, and not one by one."
    if s.raised_vmax:
        yield (
            f"To check: vmax_pu is {s.raised_vmax:g}, since the source is set high, and a feeder "
            "that a storm has unloaded rises above it whatever is shed."
        )
    if s.all_operable:
        yield "To check: the file has ties but no closed switch, so every line is taken as one."
    if s.tolerates:
        when = "as built" if s.broken else f"when loads stray by {s.spread:.0%}"
        yield f"To check: limits are broken {when}, so the study tolerates them, but no worse."


def _listed(title: str, items: list[str], most: int = 8) -> str:
    return f"{title}: {len(items):,} ({some(items, most)})." if items else f"{title}: none."
