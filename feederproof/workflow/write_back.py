"""A result as OpenDSS files."""

from feederproof.study.case import Case
from feederproof.study.commands import (
    base_commands,
    plan_commands,
    shape_commands,
    snapshot_commands,
)
from feederproof.study.record import Record


def opendss_files(case: Case, result: Record) -> dict[str, str]:
    """`plan.dss`, and `replay.dss` with the flat copy of the feeder that it runs on."""
    plan = result.plan
    assert plan is not None
    passed = result.validation is not None and result.validation.verdict == "pass"
    verdict = "It passed validation." if passed else "IT FAILED VALIDATION: do not operate on it."
    commands = [
        f"! The {result.problem} plan. {verdict}",
        "! Redirect this file after the feeder's master file.",
    ]
    commands += plan_commands(case, plan)
    commands += snapshot_commands(case, plan, result.tables.get("dispatch", {}))
    if plan.schedule:
        commands += shape_commands(case, plan.schedule, plan)
    files = {
        "feeder.dss": [
            "! The feeder in one file, without commands that show, export or save.",
            *case.feeder.script,
        ],
        "plan.dss": commands,
        "replay.dss": [
            f"! Compile this file to solve the planned feeder. {verdict}",
            "Clear",
            "Redirect feeder.dss",
            "Redirect plan.dss",
            *base_commands(case),
            "Set Tolerance=1e-6",
            "Solve",
        ],
    }
    return {name: "\n".join(lines) + "\n" for name, lines in files.items()}
