"""What every way in should find. It leaves the library no label, head or direction to interpret."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import special, stats

import np_lightning as npl
from tests.ways_in.problems import ALPHA, BUDGET, DELTA, LEVELS, N_ITEMS, SEED

AUDIT_RULES = {"uniform": "audited", "by label": "exact"}


@dataclass(frozen=True)
class Plain:
    """One head's known items. Label 0 is protected and has low scores; a blank answer is -1."""

    rows: np.ndarray
    scores: np.ndarray
    labels: np.ndarray
    answers: np.ndarray
    groups: np.ndarray
    subgroups: np.ndarray

    def __getitem__(self, chosen):
        return Plain(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def answers_at(self, positions):
        return {int(at): None if self.answers[at] < 0 else int(self.answers[at]) for at in positions}


def one_score(problem, scores):
    """On the scale of the threshold."""
    if scores.ndim == 1:
        return scores
    if scores.shape[1] == 2:
        return scores[:, 1] - scores[:, 0]
    own = np.isin(problem.classes, problem.protected)
    return special.logsumexp(scores[:, ~own], axis=1) - special.logsumexp(scores[:, own], axis=1)


def orient(problem, scores):
    return -scores if problem.protected_is_high else scores


def coded(problem, labels):
    def fold(label):
        return label.lower() if isinstance(label, str) else label

    codes = {fold(label): -1 for label in [None, *problem.ignore, *problem.ignore_later]}
    codes |= {fold(label): 0 for label in problem.protected}
    return np.array([codes.get(fold(label), 1) for label in labels])


def plain(problem, items, head):
    labels = coded(problem, items.labels[head])
    keys = [np.zeros(N_ITEMS, int) if own is None else own for own in (items.groups, items.subgroups)]
    scores = orient(problem, one_score(problem, items.scores[head]))
    return Plain(np.arange(N_ITEMS), scores, labels, coded(problem, problem.answers[head]), *keys)[
        labels >= 0
    ]


def plain_rates(problem, rates):
    """The classes of one side share their rate."""
    return rates and {int(label not in problem.protected): rate for label, rate in rates.items()}


def weighting(problem, items, rates):
    return {
        "groups": items.groups if problem.has.groups else None,
        "sampling_rates": plain_rates(problem, rates)
        if problem.item_rates is None
        else problem.item_rates[items.rows],
    }


def plan(problem, items, rates, budget):
    about = weighting(problem, items, rates)
    return npl.plan_audit(items.scores, items.labels, budget, alpha=ALPHA, delta=DELTA, seed=SEED, **about)


def audited_rows(problem, head):
    items = plain(problem, problem.held_out, head)
    if problem.has.audit == "planned":
        positions = plan(problem, items, problem.rates, BUDGET).positions
    else:
        positions = npl.choose_audit(items.labels, BUDGET, AUDIT_RULES[problem.has.audit], SEED)
    return items.rows[positions].tolist()


def order_statistic(protected, delta):
    """The lowest score that leaves more than alpha above it with a chance of at most delta."""
    n = len(protected)
    safe = stats.binom.sf(np.arange(n), n, 1 - ALPHA) <= delta
    if not safe.any():
        raise npl.CalibrationError("There are too few protected items.")
    return np.sort(protected)[safe.argmax()]


def levels(problem, subgroup):
    if problem.has.noise is None or (problem.has.noise == "pooled" and problem.has.subgroups):
        return {}
    return {name: values[subgroup] for name, values in LEVELS.items()}


def subgroup_threshold(problem, items, subgroup, audited, rates, delta):
    rule, asked = problem.has.rule, np.isin(items.rows, audited)
    if rule == "original":
        return order_statistic(items.scores[items.labels == 0], delta)
    if rule == "audited":
        return order_statistic(items.scores[asked & (items.answers == 0)], delta)
    settings = levels(problem, subgroup) | (weighting(problem, items, rates) if rule == "weighted" else {})
    if problem.has.audit:
        settings["audit"] = items.answers_at(np.flatnonzero(asked))
    found = npl.calibrate(
        items.scores, items.labels, alpha=ALPHA, delta=delta, rule=rule, seed=SEED, **settings
    )
    return found.threshold


def planned_threshold(problem, items, rates, budget, delta):
    """A plan is tied to all of its items, so here the library takes the subgroups apart."""
    planned, settings = plan(problem, items, rates, budget), weighting(problem, items, rates)
    settings["audit"] = planned.answer(items.answers_at(planned.positions))
    settings["subgroups"] = items.subgroups if problem.has.subgroups else None
    found = npl.calibrate(
        items.scores, items.labels, alpha=ALPHA, delta=delta, rule=problem.has.rule, seed=SEED, **settings
    )
    return found.threshold


def require_sense(has):
    if has.rates == "by item" and has.rule != "weighted":
        raise npl.CalibrationError("Only the weighted rule takes a rate per item.")
    if has.rule == "original" and has.audit:
        raise npl.CalibrationError("The original rule takes no audit.")
    if has.rule == "audited" and not has.audit:
        raise npl.CalibrationError("The audited rule needs an audit.")
    if has.rule in ("audited", "weighted") and has.audit == "by label":
        raise npl.CalibrationError("An audit that was drawn by label is not uniform.")
    if (has.heads, has.subgroups, has.noise) == ("unnamed", "from 0", "by subgroup"):
        raise npl.CalibrationError("The keys of m0 name both heads and subgroups.")


def head_threshold(problem, head, rows, rates, budget):
    items, delta = plain(problem, problem.held_out, head), DELTA / len(problem.head_names)
    items = items[np.isin(items.rows, rows)]
    if problem.has.audit == "planned":
        return planned_threshold(problem, items, rates, budget, delta)
    audited = audited_rows(problem, head) if problem.has.audit else []
    parts = [items[items.subgroups == name] for name in problem.subgroup_names] or [items]
    return max(subgroup_threshold(problem, part, at, audited, rates, delta) for at, part in enumerate(parts))


def thresholds(problem, rows=range(N_ITEMS), split_rates=None, budget=BUDGET):
    """For each head, on the user's scale; from some `rows` alone, if a split held them out."""
    require_sense(problem.has)
    rates = problem.rates
    if split_rates:
        rates = {label: rate * (rates[label] if rates else 1) for label, rate in split_rates.items()}
    found = [head_threshold(problem, head, rows, rates, budget) for head in range(len(problem.head_names))]
    return [orient(problem, float(threshold)) for threshold in found]


def split(problem, shares):
    """The rows that the estimator should hold out, and the rate of each class among them."""
    items = plain(problem, problem.held_out, 0)
    labels = np.array([problem.classes.index(label) for label in problem.held_out.labels[0][items.rows]])
    found = npl.split_indices(
        labels,
        protected=problem.classes.index(problem.protected[0]),
        held_out=shares,
        groups=items.groups if problem.has.groups else None,
        seed=SEED,
        split_method=problem.has.split_method or ("random" if problem.has.groups else "stratified"),
    )
    return items.rows[found.held_out], {
        problem.classes[at]: rate for at, rate in found.sampling_rates.items()
    }


def decisions(problem, thresholds):
    """For the later items, by head, in the user's spelling."""
    answers = [0, 1]
    if problem.has.classes == 2:
        answers = sorted(problem.classes, key=lambda label: label not in problem.protected)
    released = [
        orient(problem, one_score(problem, scores)) > orient(problem, threshold)
        for scores, threshold in zip(problem.later.scores, thresholds, strict=True)
    ]
    return [[answers[side] for side in own.tolist()] for own in released]


def error_rates(items, threshold, by_group):
    wrong = (items.scores > threshold) == (items.labels == 0)
    units, found = items.groups if by_group else items.rows, []
    for side in (items.labels == 0, items.labels == 1):
        unit = np.unique(units[side], return_inverse=True)[1]
        found.append(float(np.mean(np.bincount(unit, wrong[side]) / np.bincount(unit))))
    return found


def later_items(problem):
    """A label that the calibration never saw, beside those that it did, counts as not protected."""
    return [plain(problem, problem.later, head) for head in range(len(problem.head_names))]


def errors(problem, thresholds):
    """The type I and II error of each head."""
    heads = zip(later_items(problem), thresholds, strict=True)
    return [error_rates(items, orient(problem, threshold), by_group=False) for items, threshold in heads]


def evaluation(problem, thresholds):
    """The verdict, and the errors of each head and then of its subgroups. Groups count equally."""
    found = []
    for items, threshold in zip(later_items(problem), thresholds, strict=True):
        parts = [items, *(items[items.subgroups == name] for name in problem.subgroup_names)]
        found.append([error_rates(part, orient(problem, threshold), problem.has.groups) for part in parts])
    return {"broken": problem.has.drift, "errors": found}
