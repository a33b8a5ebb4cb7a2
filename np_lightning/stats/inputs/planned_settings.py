"""A plan knows its own settings, so the calibration that uses its answers need not repeat them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from np_lightning.stats.messages.phrasing import arg
from np_lightning.stats.records.audit_design import PlannedAudit, planned_among
from np_lightning.stats.settings import DEFAULT_RULE, DEFAULTS, Unstated


def with_plans_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a calibration, with those of its audit's plan in the place of any that are left out.

    A call that states its own alpha keeps the default rule, as it always has, unless no label could serve it.
    """
    audit, found = given.get("audit"), dict(given)
    plan = next((own.plan for own in planned_among(audit) if own.plan), None)
    # A plan for one head says nothing of all heads, nor the other way round.
    if plan is not None and plan.settings and bool(plan.heads) != isinstance(audit, PlannedAudit):
        for name, value in plan.settings.items():
            own = given.get(name)
            if name == "rule":
                is_left_out = own is None or own is DEFAULT_RULE
                is_left_out &= given.get("alpha") is None or plan.design.is_unlabelled
            elif name == "protected":
                is_left_out = own is None or isinstance(own, Unstated)
            else:
                is_left_out = own is None or (
                    isinstance(own, Real | tuple) and own in (DEFAULTS.get(name), ())
                )
            found[name] = value if is_left_out else own
    if absent := [name for name in ("alpha", "delta") if found.get(name) is None]:
        raise TypeError(f"Give {' and '.join(absent)}, as in {arg('alpha', 0.1)}, {arg('delta', 0.1)}.")
    return found | {"rule": DEFAULTS["rule"]} if found.get("rule") is DEFAULT_RULE else found
