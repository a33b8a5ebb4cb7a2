"""What every way in should find. It leaves the library no label, head or direction to interpret."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special, stats

import np_lightning as npl
from tests.ways_in.problems import ALPHA, DELTA, LEVELS, N_ITEMS, SEED

AUDIT_RULES = {"uniform": "audited", "by label": "exact"}


class Refusal(Exception):
    """Holds the code of each fault that a problem has. A way in names one of them."""

    def __init__(self, *codes, message=""):
        super().__init__(*codes)
        self.codes, self.message = set(codes), message


def attempt(function, *arguments):
    """Give what the function returns, or else its `Refusal`."""
    try:
        return function(*arguments)
    except npl.CalibrationError as error:
        return Refusal(error.code, message=error.message)
    except Refusal as refusal:
        return refusal


@dataclass(frozen=True)
class Setup:
    """What differs between the ways in, for one problem."""

    rule: str
    rows: np.ndarray  # those that are calibrated on
    rates: dict | None  # by label
    budget: int


def python_setup(problem):
    return Setup(problem.has.rule, np.arange(N_ITEMS), problem.rates, problem.budget)


def command_setup(problem):
    """With no rule stated, a command takes its sheet's. One head's sheet lends one only if it has a plan."""
    setup = python_setup(problem)
    if problem.states_rule:
        return setup
    if problem.is_planned:
        return replace(setup, rule="weighted")
    if problem.has.audit and not problem.has.heads:
        return replace(setup, rule=AUDIT_RULES[problem.has.audit])
    return setup


def estimator_setup(problem, shares):
    """The estimator calibrates on the rows that it holds out, so its split adds to the rates."""
    rows, rates = split(problem, shares)
    if problem.rates:
        rates = {label: rate * problem.rates[label] for label, rate in rates.items()}
    return Setup(problem.has.rule, rows, rates, problem.held_out_budget)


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


def items_of(problem, head, setup):
    items = plain(problem, problem.held_out, head)
    return items[np.isin(items.rows, setup.rows)]


def all_heads(problem):
    """Give scores, labels and answers with a column per head, where 1 is protected and -1 is unknown."""
    scores = np.column_stack(problem.held_out.scores)
    labels = np.column_stack([coded(problem, column) for column in problem.held_out.labels])
    answers = np.column_stack([coded(problem, column) for column in problem.answers])
    return scores, np.where(labels < 0, -1, 1 - labels), np.where(answers < 0, -1, 1 - answers)


def plan(problem, head, setup):
    """Make the plan that serves this head."""
    if problem.has.rates == "by item":
        raise Refusal("rates-by-item-unsupported")
    goal = {"alpha": ALPHA, "delta": DELTA, "epsilon": problem.has.epsilon, "seed": SEED}
    if problem.has.plan_for == "all heads":
        scores, labels, _ = all_heads(problem)
        return npl.plan_audit(scores, labels, setup.budget, **goal, ignore=-1, groups=problem.held_out.groups)
    items = items_of(problem, head, setup)
    about = weighting(problem, items, setup.rates)
    return npl.plan_audit(items.scores, items.labels, setup.budget, **goal, **about)


def plans(problem, setup):
    if not problem.is_planned:
        return []
    count = 1 if problem.has.plan_for == "all heads" else len(problem.head_names)
    return [plan(problem, head, setup) for head in range(count)]


def audited_rows(problem, head):
    items = plain(problem, problem.held_out, head)
    if not problem.is_planned:
        positions = npl.choose_audit(items.labels, problem.budget, AUDIT_RULES[problem.has.audit], SEED)
        return items.rows[positions].tolist()
    positions = plan(problem, head, python_setup(problem)).positions
    return positions if problem.has.plan_for == "all heads" else items.rows[positions].tolist()


def order_statistic(protected, delta):
    """The lowest score that leaves more than alpha above it with a chance of at most delta."""
    n = len(protected)
    safe = stats.binom.sf(np.arange(n), n, 1 - ALPHA) <= delta
    if not safe.any():
        raise Refusal("too-few-items")
    return np.sort(protected)[safe.argmax()]


def levels(problem, subgroup):
    if problem.has.noise is None or (problem.has.noise == "pooled" and problem.has.subgroups):
        return {}
    return {name: values[subgroup] for name, values in LEVELS.items()}


def subgroup_threshold(problem, items, subgroup, audited, setup, delta):
    rule, rates = setup.rule, setup.rates
    asked = np.isin(items.rows, audited)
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


def in_full(problem, setup):
    """Spell out the settings that a plan might lend, so that the reference does not rest on its doing so."""
    return {"alpha": ALPHA, "epsilon": problem.has.epsilon, "rule": setup.rule, "seed": SEED}


def planned_threshold(problem, items, planned, setup, delta):
    """A plan is tied to all of its items, so here the library takes the subgroups apart."""
    settings = in_full(problem, setup) | weighting(problem, items, setup.rates)
    settings["audit"] = planned.answer(items.answers_at(planned.positions))
    settings["subgroups"] = items.subgroups if problem.has.subgroups else None
    return npl.calibrate(items.scores, items.labels, delta=delta, **settings).threshold


def jointly_planned_thresholds(problem, planned, setup):
    """A plan for all heads is tied to them all, so here the library takes the heads apart too."""
    scores, labels, answers = all_heads(problem)
    calibration = npl.calibrate_multilabel(
        scores,
        labels,
        delta=DELTA,
        audit=planned.answer(answers[planned.positions]),
        ignore=-1,
        groups=problem.held_out.groups,
        subgroups=problem.held_out.subgroups,
        **in_full(problem, setup),
    )
    return calibration.thresholds


def faults_of_settings(problem, rule):
    has = problem.has
    has_plan_for_everything = problem.is_planned and (not has.heads or has.plan_for == "all heads")
    applies = {
        "goal-missing": not problem.states_goal and not has_plan_for_everything,
        "rule-needs-even-rates": has.rates == "by item" and rule != "weighted",
        "audit-unused": rule == "original" and has.audit,
        "audit-missing": rule == "audited" and not has.audit,
        "audit-not-uniform": rule in ("audited", "weighted") and has.audit == "by label",
        "ambiguous-keys": (has.heads, has.subgroups, has.noise) == ("unnamed", "from 0", "by subgroup"),
    }
    return {code for code in applies if applies[code]}


def faults_of_plans(planned, rule):
    """`planned` is the list of plans, or the refusal to make one."""
    if isinstance(planned, Refusal):
        return planned.codes
    if rule != "weighted" and any(one_plan.design.kind != "uniform" for one_plan in planned):
        return {"audit-needs-weighted"}
    return set()


def head_threshold(problem, head, planned, setup):
    items, delta = items_of(problem, head, setup), DELTA / len(problem.head_names)
    if problem.is_planned:
        return planned_threshold(problem, items, planned[head], setup, delta)
    audited = audited_rows(problem, head) if problem.has.audit else []
    parts = [items[items.subgroups == name] for name in problem.subgroup_names] or [items]
    return max(subgroup_threshold(problem, part, at, audited, setup, delta) for at, part in enumerate(parts))


def thresholds(problem, setup=None):
    """Find each head's threshold, on the user's scale. The first head that is refused gives the code."""
    setup = setup or python_setup(problem)
    planned = attempt(plans, problem, setup)
    faults = faults_of_settings(problem, setup.rule) | faults_of_plans(planned, setup.rule)
    if faults:
        raise Refusal(*faults)
    if problem.has.plan_for == "all heads":
        return jointly_planned_thresholds(problem, planned[0], setup)
    found = [head_threshold(problem, head, planned, setup) for head in range(len(problem.head_names))]
    return [orient(problem, float(threshold)) for threshold in found]


def warns_of_unused_rule(problem, setup):
    """Say whether "plan-rule-unused" is due. None leaves it open, where the user chose the other rule."""
    if not problem.is_planned or setup.rule == "weighted":
        return False
    return None if problem.states_rule else True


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
