"""One problem, one answer: every way in agrees with a plain reference, or refuses with its code."""

import random
import reprlib
from functools import partial

import numpy as np
import pytest

import np_lightning as npl
from np_lightning.stats.messages.errors import UNCODED
from tests.ways_in import by_commands, by_lightning, by_python, features, reference
from tests.ways_in.problems import Problem
from tests.ways_in.reference import Refusal, attempt

pytestmark = pytest.mark.filterwarnings("ignore::np_lightning.CalibrationWarning")

ALL_PAIRS = features.covering_array(features.ALSO + features.WITH_PLANS)
# Few of those suit the estimator.
ESTIMATOR_PAIRS = features.covering_array(features.WITH_PLANS, excluded=features.NOT_FOR_THE_ESTIMATOR)


def ways_to_calibrate(problem):
    """Each gives the file that it stored its calibration in, and comes with the reference's setup for it."""
    in_python = reference.python_setup(problem)
    yield by_python.calibrate, in_python
    if by_lightning.suits_batches(problem) and problem.has.rates != "by item":
        yield by_lightning.calibrate_checkpoint, in_python
        if problem.states_goal:  # its signature asks for one
            yield by_lightning.callback, in_python
    if by_commands.suits_calibrate(problem):
        yield by_commands.calibrate, reference.command_setup(problem)


def ways_to_use(problem, path):
    """Each with the reference for what it gives."""
    for way in (by_python.predict, by_commands.predict):
        yield way, reference.decisions
    if not problem.has.infinite:
        yield by_lightning.classify, reference.decisions
    for way in (by_python.evaluate, by_commands.evaluate):
        yield way, reference.evaluation
    yield by_python.errors, reference.errors
    # These two have no `ignore` for a label that the calibration never saw.
    if by_lightning.suits_batches(problem) and not problem.has.later_labels.startswith("a new one"):
        if not problem.is_text:
            yield by_lightning.metrics, reference.errors
        if path.endswith(".ckpt"):
            yield by_lightning.logged_errors, reference.errors


def agree(found, expected):
    if isinstance(expected, Refusal):
        return isinstance(found, Refusal) and found.codes <= expected.codes - {UNCODED}
    if found == expected:
        return True
    if isinstance(expected, dict):
        return isinstance(found, dict) and all(agree(found[key], expected[key]) for key in expected)
    if isinstance(expected, list):
        return isinstance(found, list) and len(found) == len(expected) and all(map(agree, found, expected))
    return isinstance(expected, float) and found == pytest.approx(expected, abs=2e-6)  # float32


def name_of(way):
    return f"{way.__module__.rpartition('.')[2]}.{way.__name__}"


def thresholds_in(path):
    calibration = npl.load_calibration(path)
    return calibration.thresholds if hasattr(calibration, "thresholds") else [calibration.threshold]


def warning_codes(calibration):
    return {diagnostic.code for diagnostic in calibration.diagnostics}


def estimator_setup(problem):
    return reference.estimator_setup(problem, by_python.held_out_shares(problem))


def held_out_thresholds(problem):
    return reference.thresholds(problem, estimator_setup(problem))


# Each of these yields what was done, what it gave, and what it should have given.


def audits(problem):
    for head in range(len(problem.head_names)):
        expected = attempt(reference.audited_rows, problem, head)
        for way in (by_python.audited_rows, by_commands.audited_rows):
            yield name_of(way), attempt(way, problem, head), expected


def uses(problem, path, thresholds):
    for way, plain_way in ways_to_use(problem, path):
        yield (
            f"{name_of(way)} of {path}",
            attempt(way, problem, path),
            attempt(plain_way, problem, thresholds),
        )


def about_the_data(codes):
    """A command's keys are text, so they cannot be taken for positions."""
    return codes - {"guessed-levels-by-subgroup"}


def settings_taken(problem, setup, source, calibration):
    """Two settings may give one threshold, so the record is asked as well."""
    heads = list(calibration) if problem.has.heads else [calibration]
    yield f"the rule of {source}", [head.rule for head in heads], [setup.rule] * len(heads)
    yield f"the epsilon of {source}", [head.epsilon for head in heads], [problem.has.epsilon] * len(heads)
    is_due = reference.warns_of_unused_rule(problem, setup)
    if is_due is not None:
        yield f"'plan-rule-unused' in {source}", "plan-rule-unused" in warning_codes(calibration), is_due


def calibrations(problem):
    expected_by_rule, first_by_rule = {}, {}
    for way, setup in ways_to_calibrate(problem):
        if setup.rule not in expected_by_rule:
            expected_by_rule[setup.rule] = attempt(reference.thresholds, problem, setup)
        expected = expected_by_rule[setup.rule]
        path = attempt(way, problem)
        found = path if isinstance(path, Refusal) else thresholds_in(path)
        yield name_of(way), found, expected
        if isinstance(path, Refusal) or not agree(found, expected):
            continue
        calibration = npl.load_calibration(path)
        yield from settings_taken(problem, setup, path, calibration)
        yield from uses(problem, path, expected)
        codes = about_the_data(warning_codes(calibration))
        first_path, first_codes = first_by_rule.setdefault(setup.rule, (path, codes))
        yield f"warning codes in {path}, against {first_path}", codes, first_codes
        if way is by_commands.calibrate:
            yield "warning codes in the command's JSON", about_the_data(by_commands.printed_codes()), codes


def estimator(problem, used_elsewhere=True):
    """It sees only the rows that it holds out, so its threshold and its warnings are its own."""
    setup = estimator_setup(problem)
    expected = attempt(reference.thresholds, problem, setup)
    model = attempt(by_python.fit_estimator, problem)
    found = model if isinstance(model, Refusal) else [model.calibration_.threshold]
    yield "the estimator", found, expected
    if not isinstance(model, Refusal) and agree(found, expected):
        yield "the estimator's held_out_", model.held_out_.tolist(), setup.rows.tolist()
        yield from settings_taken(problem, setup, "the estimator", model.calibration_)
        decisions = model.predict(np.column_stack(problem.later.scores)).tolist()
        yield "the estimator's predict", [decisions], reference.decisions(problem, expected)
        if used_elsewhere:
            yield from uses(problem, by_python.save(model.calibration_, "estimator.json"), expected)


def comparisons(problem):
    if problem.has.audit:
        yield from audits(problem)
    yield from calibrations(problem)
    if not features.breaks(vars(problem.has), features.NOT_FOR_THE_ESTIMATOR):
        yield from estimator(problem)


def brief(outcome):
    if isinstance(outcome, Refusal):
        return f"a refusal {sorted(outcome.codes)} {outcome.message}".strip()
    return reprlib.repr(outcome)


def require_agreement(problem, compare):
    faults = [
        f"{what} gave {brief(found)}, not {brief(expected)}"
        for what, found, expected in compare(problem)
        if not agree(found, expected)
    ]
    if faults:
        pytest.fail("\n".join([str(vars(problem.has)), *faults]), pytrace=False)


@pytest.mark.parametrize("at", range(len(ALL_PAIRS)))
def test_every_way_agrees_on_all_pairs(at):
    require_agreement(Problem(ALL_PAIRS[at], seed=at), comparisons)


@pytest.mark.parametrize("at", range(len(ESTIMATOR_PAIRS)))
def test_the_estimator_agrees_on_all_pairs(at):
    require_agreement(Problem(ESTIMATOR_PAIRS[at], seed=at), partial(estimator, used_elsewhere=False))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1400))
def test_every_way_agrees_on_random_problems(seed):
    require_agreement(Problem(features.random_choice(seed), seed), comparisons)


def pairs_allowed_by(rules):
    rng, found = random.Random(1), set()
    for pair in features.PAIRS:
        if pair not in found and (choice := features.complete(dict(pair), rules, rng)):
            found |= features.pairs_in(choice)
    return found


def pairs_among(choices):
    return set().union(*map(features.pairs_in, choices))


def test_every_pair_of_values_that_can_meet_does():
    possible = pairs_allowed_by(features.IMPOSSIBLE)
    assert pairs_among(ALL_PAIRS) == possible
    assert len(possible) > 0.9 * len(features.PAIRS)
    assert set().union(*possible) == set().union(*features.PAIRS)


@pytest.mark.parametrize(
    ("choices", "excluded", "thresholds"),
    [
        (ALL_PAIRS, [], reference.thresholds),
        (ESTIMATOR_PAIRS, features.NOT_FOR_THE_ESTIMATOR, held_out_thresholds),
    ],
    ids=["every way", "the estimator"],
)
def test_refusals_hide_no_pair_that_has_an_answer(choices, excluded, thresholds):
    answered = [
        choice
        for seed, choice in enumerate(choices)
        if not isinstance(attempt(thresholds, Problem(choice, seed)), Refusal)
    ]
    assert pairs_allowed_by(features.IMPOSSIBLE + features.LIKELY_REFUSED + excluded) <= pairs_among(answered)
    assert 0.75 * len(choices) < len(answered) < len(choices)


@pytest.mark.parametrize(
    ("choices", "setup_of"),
    [(ALL_PAIRS, reference.python_setup), (ESTIMATOR_PAIRS, estimator_setup)],
    ids=["every way", "the estimator"],
)
def test_uniform_and_aimed_plans_both_meet_an_epsilon_and_an_unstated_rule(choices, setup_of):
    """The library chooses a plan's kind, and a problem can only make one likely."""
    with_epsilon, without_rule = set(), set()
    for seed, choice in enumerate(choices):
        if not choice["epsilon"] and choice["unstated"] != "rule":
            continue
        problem = Problem(choice, seed)
        plans = attempt(reference.plans, problem, setup_of(problem))
        kinds = set() if isinstance(plans, Refusal) else {plan.design.kind for plan in plans}
        if choice["epsilon"]:
            with_epsilon |= kinds
        if choice["unstated"] == "rule":
            without_rule |= kinds
    assert with_epsilon & without_rule >= {"uniform", "aimed"}
