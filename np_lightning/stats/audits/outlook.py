"""Whether the answers to a design are likely to certify any threshold at all.

With nothing released, each unit's Z is -alpha W, and K is at most the product of 1 / (1 + alpha W / U).
So the rule gives a threshold once the sum of log(1 + alpha W / U), the evidence, reaches log(1 / delta).
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from np_lightning.stats.audits.designs import Candidates, Draft, HeadToAudit
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.records.audit_design import UNIFORM, AuditDesign

# Standard deviations of the evidence. Where there are several promises, any one can end in a refusal.
_CAUTION_FOR_ONE, _CAUTION_FOR_SEVERAL = 1.4, 2.0


def falling_short(candidates: Candidates, draft: Draft, by_pilot: bool = False) -> list[tuple[int, int]]:
    """The heads and subgroups, by their numbers, that may well end in a refusal.

    Advice on the budget must be `by_pilot`: a design that followed the counted items would void the proof.
    """
    pilot, short = candidates.pilot(draft.designs[0]), []
    caution = (
        _CAUTION_FOR_ONE if len(candidates.heads) == len(candidates.members) == 1 else _CAUTION_FOR_SEVERAL
    )
    if not by_pilot:
        counts = [(own & ~pilot).astype(float) for own in candidates.members]
    elif candidates.group is None:
        counts = candidates.stands_for(pilot)
    else:
        counts = [
            (own & pilot) * (candidates.group.max() + 1) / len(np.unique(candidates.group[pilot]))
            for own in candidates.members
        ]
    for number, (head, design) in enumerate(zip(candidates.heads, draft.designs, strict=True)):
        truly = np.zeros(len(head.rows)) if by_pilot else head.likely_protected
        if by_pilot:
            truly[pilot[head.rows]] = head.likely_among(pilot[head.rows])
        if design.kind == UNIFORM:
            design = replace(design, chances=((draft.budget / np.count_nonzero(~pilot),),) * 2)
        for index, own in enumerate(counts):
            mean, spread = _evidence(head, design.in_subgroup(index), truly, own[head.rows])
            if mean - caution * spread < -math.log(head.delta):
                short.append((number, index))
    return short


def _evidence(head: HeadToAudit, design: AuditDesign, truly: Floats, counts: Floats) -> tuple[float, float]:
    """Its mean and standard deviation, for `counts` of items that are protected with the chances `truly`."""
    alpha, most, used = head.alpha, head.sample.largest_scale(), counts > 0
    truly, counts, scale = truly[used], counts[used], head.scale[used]
    chance: Any = design.chances[0][0]
    if head.sample.group is None:
        chance, guess = (head.look_up(table, design)[used] for table in (design.chances, design.guesses))
        chances, guesses = np.array(design.chances), np.array(design.guesses)
        if_released = (1 - alpha) * most * (guesses + (1 - guesses) / chances)[:, -1]
        bound = max(if_released.max(), (alpha * most[:, None] * guesses * (1 / chances - 1)).max())
    else:  # a group counts if it has a protected item, and its labels are the guess
        _, first, group = np.unique(head.sample.group[used], return_index=True, return_inverse=True)
        truly = -np.expm1(np.bincount(group, np.log1p(-truly.clip(max=0.999))))
        guess = np.bincount(group, head.sample.is_protected[used]).clip(max=1).astype(float)
        counts, scale, bound = counts[first], scale[first], most.max() * (1 / chance - alpha)
    # Unchecked; found protected; found not to be.
    odds = np.array([np.broadcast_to(1 - chance, truly.shape), chance * truly, chance * (1 - truly)])
    weights = scale * np.array([guess, guess + (1 - guess) / chance, guess - guess / chance])
    evidence = np.log1p((alpha * weights / bound).clip(-0.9))
    mean = (odds * evidence).sum(0)
    return float(counts @ mean), math.sqrt(counts @ (odds * (evidence - mean) ** 2).sum(0))


def advised_budget(candidates: Candidates, budget: int) -> int:
    """About the least that would do, judging by the pilot; all items if no design with a pilot would."""
    low, n = budget, len(candidates.subgroup)

    def is_enough(larger: int) -> bool:
        return not candidates.has_pilot(larger) or not falling_short(
            candidates, candidates.draft(larger), True
        )

    high = n
    while high - low > max(1, low // 20):
        middle = math.isqrt(low * high) + 1 if high > 2 * low else (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    high = max(high, math.ceil(1.25 * budget))  # the pilot may be kinder than the rest has shown itself
    return high if candidates.has_pilot(high) else n
