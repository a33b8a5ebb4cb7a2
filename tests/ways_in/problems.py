"""From a choice of features to data and settings, in the user's own terms."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import special

from tests.ways_in.features import NO_GOAL, PLANS, TEXT

N_ITEMS, BUDGET, SEED = 1600, 480, 3
ALPHA, DELTA = 0.2, 0.1
# For all the items, and for those that the estimator holds out. A plan for most of them is uniform.
PLAN_BUDGETS = {"aimed plan": (BUDGET, 320), "uniform plan": (1200, 700)}

# Each in its sorted order.
CLASSES = {
    "from 0": [0, 1, 2, 3],
    "other integers": [2, 5, 7, 11],
    "booleans": [False, True],
    "floats": [0.0, 1.0, 2.0, 3.0],
    "lower case": ["benign", "in situ", "nevus", "wart"],
    "Capitalised": ["Benign", "In Situ", "nevus", "WART"],
}
SUBGROUPS = {None: [], "text": ["North", "south"], "from 0": [0, 1]}
HEAD_NAMES = {None: [""], "unnamed": ["0", "1"], "named": ["mass", "nodule"]}
LEVELS = {"m0": [0.94, 0.97], "m1": [0.04, 0.02]}  # by subgroup; the first also serve as the pooled ones


@dataclass(frozen=True)
class Items:
    """`scores` and `labels` have an array for each head. A single label is one head."""

    scores: list
    labels: list
    groups: np.ndarray | None
    subgroups: np.ndarray | None


class Problem:
    """`held_out` has noisy labels. `later` has the same items with true ones, so one is at the threshold."""

    def __init__(self, choice, seed):
        self.has = has = SimpleNamespace(**choice)
        self.classes = CLASSES[has.labels][: has.classes]
        self.is_text = has.labels in TEXT
        places = {"first": [0], "second": [1], "several": [0, has.classes - 1]}[has.protected]
        self.protected = [self.classes[place] for place in places]
        self.head_names = HEAD_NAMES[has.heads]
        self.subgroup_names = SUBGROUPS[has.subgroups]
        self.is_planned = has.audit in PLANS
        self.budget, self.held_out_budget = PLAN_BUDGETS.get(has.audit, (BUDGET, None))
        if has.groups:  # fewer would leave too few groups to make up for an epsilon
            self.held_out_budget = BUDGET
        self.states_rule = has.unstated is None
        self.states_goal = has.unstated not in NO_GOAL
        self.states_what_plan_knows = has.unstated != "all that a plan knows"

        unsure = "Unsure" if has.labels == "Capitalised" else "unsure"
        self.ignore = {None: [], "code": [-1], "text": [unsure], "missing": [None]}[has.ignore]
        self.new_label = "Pending" if self.is_text else 9
        self.ignore_later = [self.new_label] if has.later_labels == "a new one, ignored" else []

        usually_high = has.classes == 2 and has.protected == "second"
        self.protected_is_high = usually_high != (has.scores == "reversed")
        self.higher = None
        if has.scores == "reversed":
            self.higher = self.classes[0] if has.classes == 2 else self.protected[0]
        self.rates = None
        if has.rates == "by label":
            self.rates = {label: 1.0 if label in self.protected else 0.7 for label in self.classes}

        rng = np.random.default_rng(seed)
        patient = rng.permutation(N_ITEMS) // 4
        groups = patient if has.groups else None
        subgroups = np.array(self.subgroup_names)[patient % 2] if has.subgroups else None
        heads = [self._draw_head(rng) for _ in self.head_names]
        scores, labels, self.answers, later_scores, later_labels = map(list, zip(*heads, strict=True))
        self.item_rates = rng.choice([0.6, 0.8, 1.0], N_ITEMS) if has.rates == "by item" else None
        self.held_out = Items(scores, labels, groups, subgroups)
        self.later = Items(later_scores, later_labels, groups, subgroups)

    def levels(self):
        """`m0` and `m1`, as the user gives them."""
        if self.has.noise is None:
            return {}
        if self.has.noise == "pooled":
            return {name: values[0] for name, values in LEVELS.items()}
        flat = {name: dict(zip(self.subgroup_names, values, strict=True)) for name, values in LEVELS.items()}
        if self.has.noise == "by subgroup":
            return flat
        return {name: [mapping] * len(self.head_names) for name, mapping in flat.items()}

    def _draw_head(self, rng):
        has = self.has

        def some(share):
            return rng.random(N_ITEMS) < share

        truly = some(0.45)
        evidence = rng.normal(np.where(truly, -1.25, 1.25))  # against being protected
        if has.order == "by score":
            truly, evidence = truly[evidence.argsort()], np.sort(evidence)
        true = self._labels(truly, rng)
        labels = np.where(some(0.06), self._labels(~truly, rng), true)
        answers, later_labels = true.copy(), true.copy()
        if self.ignore:
            labels[some(0.05)] = later_labels[some(0.05)] = self.ignore[0]
        if has.answers != "complete":
            answers[some(0.015)] = None if has.answers == "blanks" else self.ignore[0]
        if has.later_labels == "upper case":
            later_labels = np.array([label and label.upper() for label in later_labels], dtype=object)
        elif has.later_labels != "as before":
            later_labels[some(0.05)] = self.new_label

        spread = rng.normal(scale=0.3, size=(N_ITEMS, has.classes))
        later_evidence = evidence + 6 * (has.drift & truly & some(0.7))
        if has.scores == "K logits":  # their log-odds depend on the precision, so no item is to tie
            later_evidence += 0.001
        return (
            self._scores(evidence, spread),
            labels,
            answers,
            self._scores(later_evidence, spread),
            later_labels,
        )

    def _labels(self, is_protected, rng):
        others = [label for label in self.classes if label not in self.protected]
        own, other = (rng.choice(np.array(side, dtype=object), N_ITEMS) for side in (self.protected, others))
        return np.where(is_protected, own, other)

    def _scores(self, evidence, spread):
        scores = -evidence if self.protected_is_high else evidence
        if self.has.scores == "probabilities":
            scores = special.expit(scores)
        elif self.has.scores == "two logits":
            scores = spread + np.outer(scores, [0, 1])
        elif self.has.scores == "K logits":
            scores = spread + np.outer(scores, [label not in self.protected for label in self.classes])
        if self.has.infinite:
            scores = np.where(
                abs(evidence) > 2.5,
                np.copysign(np.inf, -evidence if self.protected_is_high else evidence),
                scores,
            )
        return np.round(scores * 2**19) / 2**19  # exact in float32, and so is the difference of two
