"""Find, validate and describe the plan for one fault."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from feederproof._errors import InputError
from feederproof.models.search.plans import layout_of
from feederproof.study.case import Case
from feederproof.study.contingencies import FaultOutcome
from feederproof.study.faults import Fault
from feederproof.study.schema import Study
from feederproof.study.timeseries.scenario_file import read_scenarios
from feederproof.workflow.contingencies.outcome import RefusedPlan, after_trip, dark_load, planned
from feederproof.workflow.contingencies.searches import FaultSearches
from feederproof.workflow.contingencies.trials import Trials


class FaultPlanner:
    """Keep one for a case. An outcome does not depend on the faults that came before it."""

    def __init__(self, case: Case) -> None:
        self._case, self._searches = case, FaultSearches(case)
        self._own = read_scenarios(case)
        self._threads = ThreadpoolController()

    def outcome(self, fault: Fault) -> FaultOutcome:
        """The fault's row. Whatever goes wrong with it is reported there."""
        fields = after_trip(self._case, fault)
        try:
            with self._threads.limit(limits=1):
                fields |= self._restored(fault)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            fields["explanation"] = f"It could not be solved. {kind}{error}"
        return FaultOutcome(**fields)

    def _restored(self, fault: Fault) -> dict[str, Any]:
        case = self._case.faulted(fault)
        trials = Trials(case, replace(case, study=self._few_samples), self._own)
        search = trials.run(self._searches.by_ties(fault), partial(self._searches.full, case))
        if (kept := trials.kept) is None:
            text = "No plan was found that keeps the limits, even with all that can be shed."
            return dark_load(self._case, fault, search, None, trials.refused) | {
                "status": "no_plan" if trials.clock.left() else "time_limit",
                "explanation": f"{text} {trials.refused.why}".strip(),
            }
        status = (
            "optimal" if trials.is_optimal else "feasible" if trials.clock.left() else "time_limit"
        )
        is_better = trials.refused.served_kw > kept.plan.served_kw + 1e-6
        better = trials.refused if is_better else RefusedPlan()
        limit = dark_load(self._case, fault, search, layout_of(search, kept.plan), better)
        return planned(self._case, case, kept, better.why) | limit | {"status": status}

    @cached_property
    def _few_samples(self) -> Study:
        study, changes = self._case.study, dict[str, Any](search=False)
        for key in ("samples", "opendss_samples"):
            few = getattr(study.contingencies, key) if self._case.uncertainty.zones else 1
            changes[key] = min(few, getattr(study.validation, key))
        return study.model_copy(update={"validation": study.validation.model_copy(update=changes)})
