"""A result on one screen."""

from collections.abc import Iterator, Sequence

from feederproof.study.record import Record, Validation
from feederproof.study.solution import Table

_SHOWN = 6


def summarise(result: Record, verbose: bool) -> Iterator[str]:
    """The verdict, what to do, what was proved, and the notes."""
    plan, validation = result.plan, result.validation
    if plan is None or validation is None:
        yield "NO PLAN: " + (
            "none exists." if result.status == "infeasible" else "none was found in time."
        )
        yield result.explanation
    else:
        yield from _plan(result, verbose)
        yield from _validation(validation, verbose)
        if len(result.repair) > 1:
            cost = (
                ", at a cost of {repair_cost:,.6g} and {repair_shed_kw:,.1f} kW".format(
                    **result.metrics
                )
                if "repair_cost" in result.metrics
                else ""
            )
            yield f"Repair     {len(result.repair)} rounds{cost}"
        if result.explanation:
            yield result.explanation
    notes = [note for note in result.notes if verbose or note.kind in ("info", "relaxed", "repair")]
    shown = notes if verbose else notes[:_SHOWN]
    yield from (f"Note       {note}" for note in shown)
    if len(shown) < len(result.notes):
        yield f"Note       {len(result.notes) - len(shown)} more, which --verbose shows"


def tabulate(table: Table, columns: int) -> Iterator[str]:
    """The first columns of a table, aligned."""

    def cell(value: object) -> str:
        return "-" if value is None else f"{value:,.6g}" if type(value) is float else str(value)

    texts = [[name, *map(cell, values)] for name, values in list(table.items())[:columns]]
    aligned = ([text.rjust(max(map(len, column))) for text in column] for column in texts)
    return map("  ".join, zip(*aligned, strict=True))


def _some(items: Sequence[str], verbose: bool) -> str:
    more = 0 if verbose else len(items) - _SHOWN
    return ", ".join(items if verbose else items[:_SHOWN]) + (
        f" and {more} more" if more > 0 else ""
    )


def _plan(result: Record, verbose: bool) -> Iterator[str]:
    plan = result.plan
    assert plan is not None and result.validation is not None
    verdict = "PASS" if result.validation.verdict == "pass" else "FAIL"
    shed = f", {len(plan.shed_loads)} loads dark" if plan.shed_loads else ""
    yield f"{verdict}: the {result.problem} plan serves {plan.served_kw:,.1f} kW{shed}."
    order = result.tables.get("switching", {})
    steps = list(zip(order.get("action", ()), order.get("element", ()), strict=True))
    formers = [
        f"{name} at {point.voltage_pu:.3f} pu, {point.kw:,.0f} kW"
        if point and point.voltage_pu
        else name
        for name in plan.grid_forming
        for point in [plan.dispatch.get(name)]
    ]
    for label, items in (
        ("Harden", plan.hardened),
        ("Worst case", plan.failed),
        ("Open", [name for action, name in steps if action == "open"]),
        ("Close", [name for action, name in steps if action == "close"]),
        ("Form grid", formers),
        ("Dark", plan.shed_loads),
    ):
        if items:
            yield f"{label:10} {_some(items, verbose)}"
    figures = [
        f"{k} {v:,.6g}"
        for k, v in result.metrics.items()
        if isinstance(v, int | float) and not k.startswith("repair_")
    ]
    if figures:
        yield f"Figures    {_some(figures, verbose)}"
    if result.objective is not None:
        gap = "no bound" if result.gap is None else f"gap {result.gap:.3%}"
        status = "interrupted" if result.interrupted else result.status.replace("_", " ")
        seconds = result.seconds["solve"]
        yield f"Solver     {status}, objective {result.objective:,.6g}, {gap}, {seconds:.1f} s"
    if result.proof:
        yield f"Proof      in {result.model}, {result.proof}"


def _validation(v: Validation, verbose: bool) -> Iterator[str]:
    undecided = f", {v.ac_undecided:,} undecided" if v.ac_undecided else ""
    low, high = v.ac_share_bounds
    yield (
        f"AC         {v.ac_feasible:,} of {v.sample_count:,} samples{undecided} "
        f"(95 % bounds {low:.2%} to {high:.2%}); linear {v.linear_feasible:,}"
    )
    yield (
        f"Search     {v.searched_feasible:,} of {v.searched:,} hard points in AC, "
        f"{v.searched_opendss_feasible:,} in OpenDSS"
    )
    yield (
        f"OpenDSS    {v.opendss_feasible:,} of {v.opendss_samples:,} samples, "
        f"within {v.opendss_voltage_error_pu or 0:.0e} pu of our AC"
    )
    if v.largest_uncertainty is not None:
        yield f"Holds up to uncertainty.load = {v.largest_uncertainty:.3f}"
    if v.live_controls:
        yield f"Controls   {v.live_controls}"
    yield from (f"Defect     {text}" for text in v.defects)
    for failure in v.failures if verbose else v.failures[:_SHOWN]:
        by = "" if failure.margin is None else f", by up to {-failure.margin:.4f}"
        place = f" at {failure.element}" if failure.element else ""
        where = f"{failure.count:,} in {failure.where} ({failure.scenario})"
        yield f"Fails      {failure.limit}{place}{by}: {where}"
