"""Check the settings, once, whichever way they came in."""

from typing import Any

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import ignored_labels, protected_labels, subgroup_key
from np_lightning.stats.noise import check_claimed_levels, check_share
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling_rates import check_rates
from np_lightning.stats.seeds import check_seed
from np_lightning.stats.settings import Settings
from np_lightning.stats.weighting.design import PlannedAudit


def read_settings(**arguments: Any) -> Settings:
    settings = read_values(**arguments)
    find_rule(settings.rule).check_settings(settings)
    return settings


def read_values(**arguments: Any) -> Settings:
    """Check each value, but not yet whether the rule has all that it needs."""
    given = Settings(**arguments)
    alpha = check_share("alpha", given.alpha, ends_allowed=False)
    delta = check_share("delta", given.delta, ends_allowed=False)
    m0, m1 = _levels(given)
    epsilon = check_share("epsilon", given.epsilon, ends_allowed=True)
    find_rule(given.rule)
    if epsilon >= alpha:
        raise CalibrationError(
            f"epsilon={epsilon:g} leaves nothing of alpha={alpha:g}. Use a far smaller epsilon; 0 is the "
            "usual choice."
        )
    if given.audit is not None and (not hasattr(given.audit, "items") or len(given.audit) == 0):
        raise CalibrationError("audit must be a non-empty mapping: {position: true label}.")
    return given._replace(
        alpha=alpha,
        delta=delta,
        m0=m0,
        m1=m1,
        epsilon=epsilon,
        protected=protected_labels(given.protected),
        seed=check_seed(given.seed),
        audit=given.audit if isinstance(given.audit, PlannedAudit | None) else dict(given.audit.items()),
        ignore=ignored_labels(given.ignore),
        sampling_rates=check_rates(given.sampling_rates),
    )


def _levels(given: Settings) -> tuple[Any, Any]:
    """Two numbers; or two mappings by subgroup, keyed by `subgroup_key`."""
    if not any(hasattr(level, "items") for level in (given.m0, given.m1)):
        return check_claimed_levels(given.m0, given.m1)
    if not all(hasattr(level, "items") or level == clean for level, clean in ((given.m0, 1), (given.m1, 0))):
        raise CalibrationError("m0 and m1 both move with a subgroup's prevalence, so give both by subgroup.")
    m0, m1 = (
        {subgroup_key(key): value for key, value in level.items()} if hasattr(level, "items") else {}
        for level in (given.m0, given.m1)
    )
    pairs = {key: check_claimed_levels(m0.get(key, 1.0), m1.get(key, 0.0)) for key in m0 | m1}
    return tuple({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))  # type: ignore[return-value]
