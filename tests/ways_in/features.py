"""The features that a problem may have, and a few problems in which every two of them meet.

To add a feature, list its values here, the plainest first, with what they cannot be combined with. Then give
it an effect in `problems.py`; if it is a new setting, also in `reference.py` and the adapters.
"""

import random
from itertools import combinations, product

FEATURES = {
    "rule": ["umbrella", "original", "exact", "audited", "weighted"],
    "audit": [None, "uniform", "by label", "aimed plan", "uniform plan"],
    "plan_for": ["one head", "all heads"],
    "epsilon": [0.0, 0.03],  # given to the plan, and not repeated when calibrating
    # What is left out when calibrating. The goal is alpha and delta. "rule" above is then Python's choice.
    "unstated": [None, "rule", "rule and goal", "all that a plan knows"],
    "audit_form": ["dict", "Series"],
    "answers": ["complete", "blanks", "an ignored label"],
    "protected": ["first", "second", "several"],
    "classes": [2, 3, 4],
    "labels": ["from 0", "other integers", "booleans", "floats", "lower case", "Capitalised"],
    "container": ["array", "list", "Series", "tensor"],
    "scores": ["one number", "probabilities", "two logits", "K logits", "reversed"],
    "ignore": [None, "code", "text", "missing"],
    "groups": [False, True],
    "subgroups": [None, "text", "from 0"],
    "noise": [None, "pooled", "by subgroup", "by head and subgroup"],
    "rates": [None, "by label", "by item"],
    "order": ["shuffled", "by score"],
    "infinite": [False, True],
    "split_method": [None, "stratified", "random", "chronological"],
    "heads": [None, "unnamed", "named"],
    # The items that a calibration is used on afterwards.
    "drift": [False, True],
    "later_labels": ["as before", "upper case", "a new one", "a new one, ignored"],
}

TEXT = ["lower case", "Capitalised"]
HEADS = ["unnamed", "named"]
PLANS = ["aimed plan", "uniform plan"]
NO_PLAN = [None, "uniform", "by label"]
NO_GOAL = ["rule and goal", "all that a plan knows"]


def other_than(feature, *values):
    return [value for value in FEATURES[feature] if value not in values]


# Each entry rules out the problems that have one of the listed values for all of its features.
IMPOSSIBLE = [
    {"audit": [None], "answers": other_than("answers", "complete")},
    {"audit": [None], "audit_form": ["Series"]},
    {"audit": NO_PLAN, "plan_for": ["all heads"]},
    {"audit": NO_PLAN, "epsilon": other_than("epsilon", 0.0)},
    {"audit": NO_PLAN, "unstated": ["all that a plan knows"]},
    {"audit": ["uniform plan"], "groups": [True]},  # a plan takes whole groups
    {"plan_for": ["all heads"], "heads": [None]},
    {"unstated": ["rule"], "rule": other_than("rule", "umbrella")},
    {"unstated": NO_GOAL, "audit": NO_PLAN, "rule": other_than("rule", "umbrella")},
    {"unstated": NO_GOAL, "audit": PLANS, "rule": other_than("rule", "weighted")},
    {"answers": ["an ignored label"], "ignore": [None]},
    {"classes": [2], "protected": ["several"]},
    {"classes": [2], "scores": ["K logits"]},
    {"classes": [3, 4], "scores": ["two logits"]},
    {"classes": [3, 4], "labels": ["booleans"]},
    {"scores": ["K logits"], "labels": other_than("labels", "from 0", "floats")},
    {"container": ["tensor"], "labels": TEXT},
    {"container": ["tensor"], "ignore": ["text"]},
    {"ignore": ["code"], "labels": ["booleans", *TEXT]},
    {"later_labels": ["upper case"], "labels": other_than("labels", *TEXT)},
    {"later_labels": ["a new one", "a new one, ignored"], "labels": ["booleans"]},
    {"noise": ["by subgroup", "by head and subgroup"], "subgroups": [None]},
    {"noise": ["by head and subgroup"], "heads": [None]},
    {"heads": HEADS, "classes": [3, 4]},
    {"heads": HEADS, "protected": other_than("protected", "second")},
    {"heads": HEADS, "labels": other_than("labels", "from 0", "booleans", "floats")},
    {"heads": HEADS, "scores": other_than("scores", "one number", "probabilities")},
    {"heads": HEADS, "rates": ["by label"]},
    {"infinite": [True], "scores": ["two logits", "K logits"]},
]

# A refusal hides whatever else is in a problem, so these serve only the pairs that no other problem can.
LIKELY_REFUSED = [
    {"rule": ["original"], "audit": other_than("audit", None)},
    {"rule": ["audited"], "audit": [None]},
    {"rule": ["audited", "weighted"], "audit": ["by label"]},
    {"rule": other_than("rule", "weighted"), "audit": ["aimed plan"]},
    {"rates": ["by item"], "rule": other_than("rule", "weighted")},
    {"rates": ["by item"], "audit": PLANS},
    {"audit": PLANS, "groups": [True], "subgroups": other_than("subgroups", None)},  # too few groups
    {"heads": ["unnamed"], "subgroups": ["from 0"], "noise": ["by subgroup"]},
    {"unstated": NO_GOAL, "audit": NO_PLAN},
    {"unstated": NO_GOAL, "heads": HEADS, "plan_for": ["one head"]},
]

# Faults that take more than two features.
ALSO = [
    {"heads": heads, "subgroups": "from 0", "noise": noise, "rule": "exact", "audit": None, "ignore": None}
    for heads in HEADS
    for noise in ("by subgroup", "by head and subgroup")
]

# Each way in has to take a plan's settings by itself, so these problems suit all the ways that there are.
_FOR_EVERY_WAY = {
    "epsilon": 0.03,
    "groups": False,
    "classes": 2,
    "scores": "one number",
    "ignore": None,
    "noise": "pooled",
    "rates": None,
    "order": "shuffled",
    "infinite": False,
}
_ABOUT_PLANS = ("audit", "unstated", "rule", "heads", "plan_for")
WITH_PLANS = [
    _FOR_EVERY_WAY | dict(zip(_ABOUT_PLANS, values, strict=True))
    for values in [
        ("aimed plan", None, "weighted", None, "one head"),
        ("aimed plan", None, "weighted", "named", "one head"),
        ("aimed plan", None, "weighted", "unnamed", "all heads"),
        ("aimed plan", "rule", "umbrella", None, "one head"),
        ("uniform plan", "rule", "umbrella", None, "one head"),
        ("uniform plan", "rule", "umbrella", "unnamed", "one head"),
        ("uniform plan", "rule", "umbrella", "named", "all heads"),
        ("uniform plan", "rule and goal", "weighted", "named", "one head"),
    ]
]

NOT_FOR_THE_ESTIMATOR = [
    {"unstated": NO_GOAL},
    {"classes": other_than("classes", 2)},
    {"heads": HEADS},
    {"scores": other_than("scores", "one number", "probabilities")},
    {"rates": ["by item"]},
    {"infinite": [True]},
    {"order": ["by score"], "split_method": ["chronological"]},  # the last rows would be of one class
]

PAIRS = [
    frozenset({(first, a), (second, b)})
    for first, second in combinations(FEATURES, 2)
    for a, b in product(FEATURES[first], FEATURES[second])
]


def pairs_in(choice):
    return set(map(frozenset, combinations(choice.items(), 2)))


def breaks(choice, rules):
    return any(all(name in choice and choice[name] in rule[name] for name in rule) for rule in rules)


def complete(choice, rules, rng, wanted=frozenset()):
    """A value for every feature, with as many of the `wanted` pairs as come easily; None if there is none."""
    if breaks(choice, rules):
        return None
    options = {name: FEATURES[name] for name in FEATURES if name not in choice}
    if not options:
        return {name: choice[name] for name in FEATURES}
    for rule in rules:
        undecided = rule.keys() - choice.keys()
        if len(undecided) == 1 and all(choice[name] in rule[name] for name in rule.keys() - undecided):
            [name] = undecided
            options[name] = [value for value in options[name] if value not in rule[name]]
    # Dead ends show soonest among the features that have lost most of their values.
    name = min(options, key=lambda name: (len(options[name]) / len(FEATURES[name]), rng.random()))

    def gain(value):
        return sum(frozenset({(name, value), item}) in wanted for item in choice.items()) + rng.random()

    for value in sorted(options[name], key=gain, reverse=True):
        if found := complete(choice | {name: value}, rules, rng, wanted):
            return found
    return None


def covering_array(also=(), excluded=()):
    """Problems that hold each of `also`, and every pair that is possible and not `excluded`."""
    rng, wanted, choices = random.Random(0), set(PAIRS), []
    possible = [*IMPOSSIBLE, *excluded]

    def add(start, rules):
        if choice := complete(start, rules, rng, wanted):
            choices.append(choice)
            wanted.difference_update(pairs_in(choice))

    for rules in (possible + LIKELY_REFUSED, possible):
        for start in also:
            if not any(start.items() <= choice.items() for choice in choices):
                add(start, rules)
        for pair in PAIRS:
            if pair in wanted:
                add(dict(pair), rules)
    return choices


def random_choice(seed):
    """One in five is free to be refused."""
    return complete({}, IMPOSSIBLE + LIKELY_REFUSED if seed % 5 else IMPOSSIBLE, random.Random(seed))
