"""Which column of a data frame is read for which head."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import np_lightning as npl
from tests.expect import may_warn
from tests.stats.findings import LABELS, NAMES, SCORES
from tests.stats.goals import EXACT


def test_data_frames_are_read_by_name():
    scores, labels = (pd.DataFrame(values, columns=NAMES) for values in (SCORES, LABELS))
    heads = npl.calibrate_multilabel(scores[NAMES[::-1]], labels, **EXACT)
    assert heads.thresholds == npl.calibrate_multilabel(SCORES, LABELS, **EXACT).thresholds
    assert np.array_equal(heads.predict(scores[NAMES[::-1]]), heads.predict(SCORES))


@pytest.mark.parametrize("pattern", ["score_{}", "P({})", "{} logit"])
def test_columns_that_are_named_after_the_heads_are_read_by_name(pattern):
    rng, names = np.random.default_rng(0), ["lung mass", "Effusion", "mass"]
    labels = (rng.random((3000, 3)) < 0.3).astype(int)
    scores, target = rng.normal(3 * labels + [0, -2, 2]), {"alpha": 0.1, "delta": 0.1}
    wanted = npl.calibrate_multilabel(scores, labels, head_names=names, **target)
    columns = [pattern.format(name.lower().replace(" ", "_")) for name in names]
    shuffled = pd.DataFrame(scores, columns=columns).iloc[:, [2, 0, 1]]
    named = pd.DataFrame(labels, columns=[f"label_{name}" for name in names])
    for head_names in (names, None):
        found = npl.calibrate_multilabel(shuffled, named, head_names=head_names, **target)
        assert found.thresholds == wanted.thresholds
    assert np.array_equal(wanted.predict(shuffled), wanted.predict(scores))
    assert npl.evaluate(wanted, shuffled, named.iloc[:, ::-1]) == npl.evaluate(wanted, scores, labels)
    with pytest.raises(npl.CalibrationError, match="another order than the heads"):
        wanted.predict(pd.DataFrame(scores, columns=["mass", "fluid", "lung mass"]))
    unnamed = npl.calibrate_multilabel(scores, labels, **target)
    assert np.array_equal(
        unnamed.predict(pd.DataFrame(scores, columns=["p1", "p2", "p3"])), wanted.predict(scores)
    )
    with pytest.raises(npl.CalibrationError, match="joint must be True or False"):
        npl.calibrate_multilabel(scores, labels, joint="false", **target)


@pytest.mark.parametrize("names", [["ER+", "ER-"], ["C", "C++"], ["high score", "low score"], ["g_1", "g_0"]])
def test_heads_with_names_that_differ_little(names):
    labels = (np.random.default_rng(0).random((3000, 2)) < 0.3).astype(int)
    scores = np.random.default_rng(1).normal(3 * labels + [0, -2])
    heads = npl.calibrate_multilabel(scores, labels, head_names=names, alpha=0.1, delta=0.1)
    turned = pd.DataFrame(scores, columns=[f"score{name}" for name in names]).iloc[:, ::-1]
    for frame in (turned, pd.DataFrame(scores)):
        assert np.array_equal(heads.predict(frame), heads.predict(scores))
    if names[0] == "g_1":
        with pytest.raises(npl.CalibrationError, match="another order"):
            heads.predict(pd.DataFrame(scores, columns=["p0", "p1"]))


CHEST = ["Pleural Effusion", "Lung Opacity", "Edema"]
SHIFTED = SCORES + np.array([0, -2, 2])
STORED = npl.calibrate_multilabel(SHIFTED, LABELS, head_names=CHEST, **EXACT)


def frame_of(values, pattern, names=CHEST):
    return pd.DataFrame(values, columns=[pattern.format(name) for name in names])


@pytest.mark.parametrize("labelled", ["{}", "label_{}"])
def test_one_table_may_hold_scores_labels_and_more(labelled):
    table = frame_of(LABELS, labelled).join(frame_of(SHIFTED, "score_{}")).assign(id="x").iloc[:, ::-1]
    assert npl.calibrate_multilabel(table, table, head_names=CHEST, **EXACT).thresholds == STORED.thresholds
    from_bare_names = npl.calibrate_multilabel(frame_of(SHIFTED, "{}"), frame_of(LABELS, labelled), **EXACT)
    for heads in (STORED, from_bare_names):
        assert heads.head_names == tuple(CHEST)
        assert np.array_equal(heads.predict(table), STORED.predict(SHIFTED))
        assert npl.evaluate(heads, table, table) == npl.evaluate(STORED, SHIFTED, LABELS)
    with pytest.raises(npl.CalibrationError, match="Several sets of columns could be the scores"):
        STORED.predict(frame_of(SHIFTED, "{}_prob").join(frame_of(SHIFTED, "{}_logit")))


@may_warn("guessed-head-columns")
def test_no_other_columns_of_a_table_pass_for_the_scores_or_the_labels():
    numbered = frame_of(SHIFTED, "p{}", range(1, 4))
    for labelled in ("{}", "label_{}"):
        with pytest.raises(npl.CalibrationError, match="a column score_NAME for each"):
            STORED.predict(numbered.join(frame_of(LABELS, labelled)))
    decided = frame_of(SHIFTED, "score_{}").join(frame_of(STORED.predict(SHIFTED), "decision_{}"))
    with pytest.raises(npl.CalibrationError, match="a column label_NAME for each"):
        npl.evaluate(STORED, decided, decided)
    bare = frame_of(SHIFTED, "{}")
    heads = npl.calibrate_multilabel(
        bare, frame_of(LABELS, "{}").join(frame_of(SHIFTED, "{}_prob")), head_names=CHEST, **EXACT
    )
    assert np.array_equal(heads.predict(bare.join(frame_of(-SHIFTED, "score_{}"))), STORED.predict(SHIFTED))
    unnamed = npl.calibrate_multilabel(SHIFTED, LABELS, leave_out=[0], **EXACT)
    assert np.array_equal(
        unnamed.predict(frame_of(SHIFTED, "score_{}", range(1, 4))), unnamed.predict(SHIFTED)
    )
    assert (
        npl.calibrate_multilabel(numbered, frame_of(LABELS, "label_{}", range(1, 4)), leave_out=[2], **EXACT)[
            2
        ]
        is None
    )


@pytest.mark.parametrize("space", ["", ".", "-", "__"])
def test_separators_in_column_names_do_not_matter(space):
    frame = frame_of(SHIFTED, "{}", [name.replace(" ", space) for name in CHEST])
    for order in permutations(range(3)):
        assert np.array_equal(STORED.predict(frame.iloc[:, list(order)]), STORED.predict(SHIFTED))


@may_warn("guessed-head-columns")
def test_shortened_names_are_taken_in_their_own_order_alone():
    frame = frame_of(SHIFTED, "prob_{}", ["effusion", "opacity", "oedema"])
    assert np.array_equal(STORED.predict(frame), STORED.predict(SHIFTED))
    assert np.array_equal(
        STORED.predict(frame.rename(columns={"prob_effusion": "prob_pe"})), STORED.predict(SHIFTED)
    )
    for order in list(permutations(range(3)))[1:]:
        with pytest.raises(npl.CalibrationError, match="another order than the heads"):
            STORED.predict(frame.iloc[:, list(order)])
    one = npl.calibrate_multilabel(frame.iloc[:, :1], LABELS[:, :1], **EXACT)
    assert np.array_equal(one.predict(pd.DataFrame(SHIFTED[:, :1])), one.predict(SHIFTED[:, :1]))
    with pytest.raises(npl.CalibrationError, match="or to be for others"):
        one.predict(frame_of(SHIFTED[:, 2], "{}", ["Edema"]))


def test_a_head_that_was_left_out_needs_no_columns():
    heads = npl.calibrate_multilabel(SHIFTED, LABELS, head_names=CHEST, leave_out=[0], **EXACT)
    table = frame_of(LABELS[:, 1:], "label_{}", CHEST[1:]).join(
        frame_of(SHIFTED[:, 1:], "score_{}", CHEST[1:])
    )
    assert npl.evaluate(heads, table, table) == npl.evaluate(heads, SHIFTED, LABELS)


@may_warn("guessed-audit-index")
def test_an_audit_keeps_to_the_index_of_a_table_with_further_columns():
    table = frame_of(LABELS, "{}").assign(id=0).set_axis(np.random.default_rng(0).permutation(3000))
    positions = npl.choose_audit(LABELS[:, 0], 900, "audited")
    by_index, by_position = (
        npl.evaluate(STORED, SHIFTED, table, audit={0: audit})
        for audit in (table[CHEST[0]].iloc[positions], {at: LABELS[at, 0] for at in positions})
    )
    assert replace(by_index.parts[CHEST[0]], warnings=()) == by_position.parts[CHEST[0]]


def test_an_arrow_table_is_read_like_a_data_frame():
    scores, labels = (pa.Table.from_pandas(frame_of(values, "{}")) for values in (SHIFTED, LABELS))
    heads = npl.calibrate_multilabel(scores.select([2, 0, 1]), labels, **EXACT)
    assert (heads.head_names, heads.thresholds) == (tuple(CHEST), STORED.thresholds)
    assert np.array_equal(heads.predict(scores.select([1, 2, 0])), STORED.predict(SHIFTED))
