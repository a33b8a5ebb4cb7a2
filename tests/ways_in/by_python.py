"""The functions, the record's methods and the scikit-learn estimator."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin

import np_lightning as npl
from tests.ways_in import reference
from tests.ways_in.problems import ALPHA, DELTA, SEED


def contained(values, container):
    """An array of one or two dimensions, as a user of that container would have it."""
    listed = values.tolist()
    kinds = set(map(type, values.ravel().tolist()))
    if container == "list":
        return listed
    if container == "Series":
        return pd.Series(listed) if values.ndim == 1 else pd.DataFrame(listed)
    if container == "tensor" and str not in kinds:
        return torch.tensor(values.astype(float) if type(None) in kinds else listed)  # None becomes NaN
    return np.array(listed, dtype=object if len(kinds) > 1 and not kinds <= {int, float} else None)


def joined(problem, by_head):
    return np.column_stack(by_head) if problem.has.heads else by_head[0]


def by_head(problem, values):
    return np.asarray(values).T.tolist() if problem.has.heads else [values.tolist()]


def scores_and_labels(problem, items):
    return [contained(joined(problem, own), problem.has.container) for own in (items.scores, items.labels)]


def given(**arguments):
    return {name: value for name, value in arguments.items() if value is not None}


def keys(problem):
    found = given(groups=problem.held_out.groups, subgroups=problem.held_out.subgroups)
    return {name: contained(values, problem.has.container) for name, values in found.items()}


def about_labels(problem):
    protected = problem.protected if len(problem.protected) > 1 else problem.protected[0]
    return given(protected=None if protected == 0 else protected, ignore=problem.ignore or None)


def about_items(problem):
    rates = (
        problem.rates if problem.item_rates is None else contained(problem.item_rates, problem.has.container)
    )
    return about_labels(problem) | given(higher=problem.higher, sampling_rates=rates)


def about_rule(problem):
    stated = {"seed": SEED} | problem.levels()
    if problem.states_goal:
        stated |= {"alpha": ALPHA, "delta": DELTA}
    if problem.states_rule:
        stated["rule"] = problem.has.rule
    return stated


def about_heads(problem):
    return {"head_names": problem.head_names} if problem.has.heads == "named" else {}


def about_plan(problem):
    return {"alpha": ALPHA, "delta": DELTA, "seed": SEED} | given(epsilon=problem.has.epsilon or None)


def plan(problem, head):
    """Make the plan that serves this head."""
    items = problem.held_out
    about = about_plan(problem) | about_items(problem) | given(groups=keys(problem).get("groups"))
    if problem.has.plan_for == "all heads":
        del about["protected"]
        return npl.plan_audit(
            *scores_and_labels(problem, items), problem.budget, **about, **about_heads(problem)
        )
    scores, labels = (contained(own[head], problem.has.container) for own in (items.scores, items.labels))
    return npl.plan_audit(scores, labels, problem.budget, **about)


def audited_rows(problem, head):
    if problem.is_planned:
        return plan(problem, head).positions
    labels = contained(problem.held_out.labels[head], problem.has.container)
    rule = reference.AUDIT_RULES[problem.has.audit]
    return npl.choose_audit(labels, problem.budget, rule, SEED, **about_labels(problem))


def answered(problem, positions, answers):
    """`answers` has a label for each position, or a row of them."""
    audit = dict(zip(positions, answers.tolist(), strict=True))
    if problem.has.audit_form == "dict":
        return audit
    if answers.ndim == 2:
        return pd.DataFrame.from_dict(audit, orient="index", columns=problem.head_names)
    return pd.Series(audit)


def audit(problem, head):
    if problem.is_planned:
        planned = plan(problem, head)
        return planned.answer(answered(problem, planned.positions, problem.answers[head][planned.positions]))
    rows = reference.audited_rows(problem, head)
    return answered(problem, rows, problem.answers[head][rows])


def audit_of_every_head(problem):
    if problem.has.plan_for == "all heads":
        planned = plan(problem, 0)
        answers = np.column_stack(problem.answers)[planned.positions]
        return planned.answer(answered(problem, planned.positions, answers))
    audits = [audit(problem, head) for head in range(len(problem.head_names))]
    return audits if problem.has.heads else audits[0]


def settings(problem):
    """Those of `calibrate`, or with heads of `calibrate_multilabel`."""
    found = about_rule(problem) | keys(problem)
    if problem.states_what_plan_knows:
        found |= about_items(problem) | about_heads(problem)
    if problem.has.audit:
        found["audit"] = audit_of_every_head(problem)
    if problem.has.heads:
        found.pop("protected", None)
    return found


def save(calibration, path):
    Path(path).write_text(json.dumps(calibration.to_dict()))
    return path


def calibrate(problem):
    function = npl.calibrate_multilabel if problem.has.heads else npl.calibrate
    return save(function(*scores_and_labels(problem, problem.held_out), **settings(problem)), "function.json")


class PassThrough(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self

    def decision_function(self, X):
        return np.asarray(X)[:, 0]


def held_out_shares(problem):
    return 0.5 if problem.has.rule == "audited" else (2 / 3, 1 / 2)


def fit_estimator(problem):
    has, items = problem.has, problem.held_out
    X, y = (contained(values, has.container) for values in (items.scores[0][:, None], items.labels[0]))
    about = about_rule(problem) | about_items(problem)
    model = npl.NoisyNPClassifier(
        PassThrough(),
        held_out=held_out_shares(problem),
        find_copies=False,
        split_method=has.split_method,
        **about,
    )
    if not problem.is_planned:
        return model.fit(X, y, audit=audit(problem, 0) if has.audit else None, **keys(problem))
    if problem.states_rule:
        # A plan needs a fitted model, so the rule is one that can do without an audit until then.
        model.set_params(rule="weighted").fit(X, y, **keys(problem))
        model.set_params(rule=has.rule)
    else:
        model.fit(X, y, **keys(problem))
    planned = plan_for_estimator(problem, model, X, y)
    answers = answered(problem, planned.positions, problem.answers[0][model.held_out_[planned.positions]])
    return model.calibrate(X, y, planned.answer(answers))


def plan_for_estimator(problem, model, X, y):
    """The estimator's own method takes no epsilon, so a plan with one is made from its held-out scores."""
    if not problem.has.epsilon:
        return model.plan_audit(X, y, problem.held_out_budget)
    rows, items = model.held_out_, problem.held_out
    about = about_plan(problem) | about_items(problem)
    about["sampling_rates"] = reference.estimator_setup(problem, held_out_shares(problem)).rates
    if problem.has.groups:
        about["groups"] = items.groups[rows]
    labels = contained(items.labels[0][rows], problem.has.container)
    return npl.plan_audit(model.score_samples(X)[rows], labels, problem.held_out_budget, **about)


def predict(problem, path):
    scores, _ = scores_and_labels(problem, problem.later)
    return by_head(problem, npl.load_calibration(path).predict(scores))


def errors(problem, path):
    ignore = given(ignore=problem.ignore_later or None)
    found = npl.load_calibration(path).errors(*scores_and_labels(problem, problem.later), **ignore)
    heads = [found[name] for name in problem.head_names] if problem.has.heads else [found]
    return [[head["type1"], head["type2"]] for head in heads]


def read_evaluation(problem, found):
    """From `Evaluation.to_dict`. The commands put the names of subgroups in lower case."""
    errors = []
    for head in [found["parts"][name] for name in problem.head_names] if problem.has.heads else [found]:
        by_name = {name.lower(): part for name, part in head["parts"].items()}
        parts = [head, *(by_name[str(name).lower()] for name in problem.subgroup_names)]
        errors.append([[part["type1"], part["type2"]] for part in parts])
    return {"broken": found["broken"], "errors": errors}


def evaluate(problem, path):
    about = keys(problem) | given(ignore=problem.ignore_later or None)
    found = npl.evaluate(npl.load_calibration(path), *scores_and_labels(problem, problem.later), **about)
    return read_evaluation(problem, found.to_dict())
