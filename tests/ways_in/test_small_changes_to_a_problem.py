"""Small changes to a problem that must not change its answer in silence."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from tests.ways_in import by_commands, by_lightning, by_python, reference
from tests.ways_in.features import FEATURES
from tests.ways_in.problems import N_ITEMS, Problem

pytestmark = pytest.mark.filterwarnings("ignore::np_lightning.CalibrationWarning")


def problem_with(**features):
    return Problem({name: values[0] for name, values in FEATURES.items()} | features, seed=0)


@pytest.mark.parametrize("way", [by_python.calibrate, by_lightning.callback, by_commands.calibrate])
def test_stray_labels_do_not_turn_a_stated_direction_round(way):
    problem = problem_with(protected="second")
    problem.higher = 1
    problem.held_out.labels[0][:3] = -1
    with pytest.raises(npl.CalibrationError, match=r"The label -1 .*ignore=.?-1"):
        way(problem)


def test_a_copy_of_a_splits_rates_gives_the_same_promise():
    problem = problem_with(rule="weighted", audit="uniform")
    scores, labels = by_python.scores_and_labels(problem, problem.held_out)
    split = npl.split_indices(labels)
    scores, labels, answers = (values[split.held_out] for values in (scores, labels, problem.answers[0]))
    about = by_python.about_rule(problem) | {
        "audit": {at: answers[at] for at in npl.choose_audit(labels, 400)}
    }
    rates = split.sampling_rates
    own, *copied = (
        npl.calibrate(scores, labels, sampling_rates=same, **about)
        for same in (
            rates,
            rates.copy(),
            dict(rates),
            {**rates},
            copy.deepcopy(rates),
            pickle.loads(pickle.dumps(rates)),
        )
    )
    assert own.weighting.approximate
    assert copied == [own] * 5


def test_a_series_audit_goes_by_the_labels_index_or_is_refused():
    problem = problem_with(rule="audited", audit="uniform", audit_form="Series")
    scores, labels = by_python.scores_and_labels(problem, problem.held_out)
    index, about = np.random.default_rng(0).permutation(N_ITEMS), by_python.settings(problem)
    about["audit"].index = index[about["audit"].index]

    found = npl.calibrate(scores, pd.Series(labels, index), **about)
    assert [found.threshold] == reference.thresholds(problem)

    held_out = by_lightning.loader(problem, problem.held_out)  # batches have no index
    with pytest.raises(npl.CalibrationError):
        by_lightning.train(
            "callback.ckpt", npl.NoisyNPCalibration(**about, dataloader=held_out, verbose=False)
        )
    path = by_lightning.train("afterwards.ckpt")
    with pytest.raises(npl.CalibrationError):
        npl.calibrate_checkpoint(path, by_lightning.PassThrough, held_out, **about)
