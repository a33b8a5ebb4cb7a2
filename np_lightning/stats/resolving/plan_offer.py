"""What an audit's plan offers to the calibration that uses its answers, which then need not repeat it."""

from collections.abc import Collection, Mapping
from typing import Any

from np_lightning.stats.records.audit_design import PlannedAudit, PlanRecord, planned_among


def offer_of_plan(typed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that the typed audit's plan lends; none if it has no plan, or that knows none.

    The audit is one head's answers, or a list or mapping with those of each head.
    """
    audit = typed.get("audit")
    plans = [answers.plan for answers in planned_among(audit) if answers.plan]
    if not plans:
        return {}
    plan = plans[0]
    is_for_one_head = isinstance(audit, PlannedAudit)
    # One head's goal is not that of all, nor the other way round. But its answers keep their allowance.
    if is_for_one_head and plan.heads:
        return {"epsilon": _epsilon_of(audit)}
    if not is_for_one_head and not plan.heads:
        return _epsilon_by_head(audit)

    offer = dict(plan.settings or {})
    if plan.heads and not _speaks_for_all_heads(plan, plans, typed.get("head_names")):
        offer.pop("epsilon", None)
        offer |= _epsilon_by_head(audit)
    if typed.get("alpha") is not None and not _only_its_rule_serves(plan):
        # A call that states its own alpha keeps the default rule. That result is released, so it warns.
        offer.pop("rule", None)
    return offer


def _speaks_for_all_heads(plan: PlanRecord, plans: list[PlanRecord], head_names: Any) -> bool:
    """Tell whether all `plans` have this one's settings, and no head of it is missing from `head_names`."""
    if any(other.settings != plan.settings for other in plans):
        return False
    return not isinstance(head_names, Collection) or len(head_names) >= len(plan.heads)


def _only_its_rule_serves(plan: PlanRecord) -> bool:
    """Tell whether there are no labels, which every other rule needs."""
    return plan.design.is_unlabelled


def _epsilon_by_head(audits: Any) -> dict[str, Any]:
    keyed = audits.items() if isinstance(audits, Mapping) else enumerate(audits)
    epsilons = {head: _epsilon_of(answers) for head, answers in keyed}
    if not any(epsilons.values()):
        return {}
    if isinstance(audits, Mapping):
        return {"epsilon": epsilons}
    return {"epsilon": list(epsilons.values())}


def _epsilon_of(answers: Any) -> float:
    """Return the epsilon that one head's answers were planned with; 0 if they were not planned."""
    if not isinstance(answers, PlannedAudit) or answers.plan is None:
        return 0.0
    epsilon = (answers.plan.settings or {}).get("epsilon", 0.0)
    if not isinstance(epsilon, dict):
        return epsilon
    return max(epsilon[head] for head, design in answers.plan.heads if design == answers.design)
