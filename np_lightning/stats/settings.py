"""The arguments of a calibration, checked once, and the sample sizes that they need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from np_lightning.stats.binomial import largest_passing_count
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import protected_labels
from np_lightning.stats.noise import check_claimed_levels, check_share
from np_lightning.stats.seeds import check_seed

RULES = ("umbrella", "original", "exact", "audited")


def check_rule(rule: str) -> None:
    if rule not in RULES:
        raise CalibrationError(f"rule must be one of {', '.join(map(repr, RULES))}, not {rule!r}.")


@dataclass
class Settings:
    """The arguments of `calibrate`, which documents them."""

    alpha: float
    delta: float
    m0: float = 1.0
    m1: float = 0.0
    epsilon: float = 0.0
    rule: str = "umbrella"
    protected: Any = 0
    seed: int = 0
    audit: Mapping[int, Any] | None = None
    higher: Any = None

    def __post_init__(self) -> None:
        self.alpha = check_share("alpha", self.alpha, ends_allowed=False)
        self.delta = check_share("delta", self.delta, ends_allowed=False)
        self.m0, self.m1 = check_claimed_levels(self.m0, self.m1)
        self.epsilon = check_share("epsilon", self.epsilon, ends_allowed=True)
        self.protected = protected_labels(self.protected)
        self.seed = check_seed(self.seed)
        check_rule(self.rule)
        if self.epsilon >= self.alpha:
            raise CalibrationError(
                f"epsilon={self.epsilon:g} leaves nothing of alpha={self.alpha:g}. Use a far smaller "
                "epsilon; 0 is the usual choice."
            )
        if self.audit is not None:
            if not hasattr(self.audit, "items") or len(self.audit) == 0:
                raise CalibrationError("audit must be a non-empty mapping: {position: true label}.")
            self.audit = dict(self.audit.items())
        if self.rule == "audited" and self.audit is None:
            raise CalibrationError(
                "rule='audited' needs re-checked labels. Pick items with np_lightning.choose_audit(labels, "
                "budget, rule='audited') and pass audit={position: true label}."
            )
        if self.rule == "original" and self.audit is not None:
            raise CalibrationError("rule='original' has no use for an audit. Use rule='exact' or 'audited'.")


def min_sample_size(alpha: float, delta: float, rule: str = "original") -> int:
    """The fewest held-out items labelled protected from which `rule` can take a threshold.

    `"umbrella"` needs twice as many as the other rules, since it takes its threshold from half of them.
    For `"audited"`, the figure counts audited items that are truly protected.

    >>> min_sample_size(0.05, 0.05), min_sample_size(0.05, 0.05, rule="umbrella")
    (59, 118)
    """
    alpha = check_share("alpha", alpha, ends_allowed=False)
    delta = check_share("delta", delta, ends_allowed=False)
    check_rule(rule)
    n = math.ceil(math.log(delta) / math.log1p(-alpha))
    if n > 1 and largest_passing_count(n - 1, alpha, delta) >= 0:
        n -= 1  # the ratio was a whole number, plus rounding
    return 2 * n if rule == "umbrella" else n


def require_items(found: int, what: str, alpha: float, delta: float, rule: str, hint: str = "") -> None:
    needed = min_sample_size(alpha, delta, rule)
    if found >= needed:
        return
    if rule == "umbrella" and found >= min_sample_size(alpha, delta):
        hint += " rule='exact' can work with the items that you have."
    raise CalibrationError(
        f"Too few items to certify a threshold: there are {found} {what}, and alpha={alpha:g} with "
        f"delta={delta:g} needs at least {needed}. Add items, or raise alpha or delta.{hint}"
    )
