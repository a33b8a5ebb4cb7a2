"""A threshold per head."""

import pickle
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import ndtr

import np_lightning as npl
from tests.draws import sampling_error
from tests.expect import OVERSTATED, may_warn

EXACT = {"alpha": 0.1, "delta": 0.1, "rule": "exact"}
NAMES = ["mass", "nodule", "hernia"]


def findings(rng, n=3000, heads=3, m0=1.0):
    """Scores, labels and the truth: N(2.5, 1) for a true 1, against N(0, 1)."""
    labels = (rng.random((n, heads)) < 0.3).astype(int)
    true = labels * (rng.random((n, heads)) < m0)
    return rng.normal(2.5 * true), labels, true


SCORES, LABELS, _ = findings(np.random.default_rng(0))


@may_warn(OVERSTATED)
@pytest.mark.slow_but("clean")
@pytest.mark.parametrize("m0", [np.ones(6), np.array([1, 1, 1, 1, 0.95, 0.9])], ids=["clean", "noisy"])
def test_the_promises_hold_together_unless_asked_apart(m0):
    rng, failed = np.random.default_rng(0), {True: [], False: []}
    for _ in range(200):
        scores, labels, _ = findings(rng, 1000, 6, m0)
        for joint, record in failed.items():
            heads = npl.calibrate_multilabel(scores, labels, m0=m0, joint=joint, **EXACT)
            record.append(ndtr(np.array(heads.thresholds) - 2.5) > 0.1)
    assert np.any(failed[True], 1).mean() <= 0.1 + sampling_error(0.1, 200)
    assert np.mean(failed[False], 0).max() <= 0.1 + sampling_error(0.1, 200) < np.any(failed[False], 1).mean()


def test_each_head_is_its_own_calibration_at_a_share_of_delta():
    labels = np.where((np.arange(3000) % 7 == 0)[:, None] & [False, True, False], -1, LABELS)
    audit = {at: LABELS[at, 2] for at in npl.choose_audit(LABELS[:, 2], 900, "audited")}
    heads = npl.calibrate_multilabel(
        SCORES,
        labels,
        alpha=[0.1, 0.05, 0.2],
        delta=0.09,
        rule={"hernia": "audited"},
        audit={2: audit},
        ignore=-1,
        head_names=NAMES,
    )
    own = [{"alpha": 0.1}, {"alpha": 0.05}, {"alpha": 0.2, "rule": "audited", "audit": audit}]
    for at, options in enumerate(own):
        known = labels[:, at] >= 0
        alone = npl.calibrate(SCORES[known, at], labels[known, at], delta=0.03, protected=1, **options)
        assert (heads[at].threshold, heads[NAMES[at]].type2) == (alone.threshold, alone.type2)
        assert np.array_equal(heads.predict(SCORES)[:, at], alone.predict(SCORES[:, at]))
    assert [head.n_ignored for head in heads] == [0, 429, 0]
    assert npl.MultilabelCalibration.from_dict(heads.to_dict()) == heads == pickle.loads(pickle.dumps(heads))


def test_the_summary_says_whether_the_promises_hold_together():
    together, apart = (
        " ".join(npl.calibrate_multilabel(SCORES, LABELS, joint=joint, **EXACT).details().split())
        for joint in (True, False)
    )
    assert "all 3 heads together reach the sensitivity" in together
    assert "some head fails is up to 30%" in apart


def test_heads_with_too_few_items_are_all_named_and_can_be_left_out():
    labels = LABELS * (np.arange(3000)[:, None] < [3000, 40, 0])
    with pytest.raises(
        npl.CalibrationError, match=r"(?s)'nodule': Too few.*'hernia'.*leave_out=\['nodule', 'hernia'\]"
    ):
        npl.calibrate_multilabel(SCORES, labels, head_names=NAMES, **EXACT)
    heads = npl.calibrate_multilabel(SCORES, labels, head_names=NAMES, leave_out=["nodule", 2], **EXACT)
    assert (heads[0].delta, heads[1], list(heads.calibrated())) == (0.1, None, ["mass"])
    assert set(heads.predict(SCORES)[:, 1:].ravel()) == {-1}
    assert "nodule: left out" in str(heads)


def test_data_frames_are_read_by_name():
    scores, labels = (pd.DataFrame(values, columns=NAMES) for values in (SCORES, LABELS))
    heads = npl.calibrate_multilabel(scores[NAMES[::-1]], labels, **EXACT)
    assert heads.thresholds == npl.calibrate_multilabel(SCORES, LABELS, **EXACT).thresholds
    assert np.array_equal(heads.predict(scores[NAMES[::-1]]), heads.predict(SCORES))


def test_one_audit_may_hold_a_row_of_true_labels_per_item():
    positions = npl.choose_audit(LABELS[:, 0], 900, "audited")
    by_row, by_head = (
        npl.calibrate_multilabel(SCORES, LABELS, audit=audit, **EXACT | {"rule": "audited"})
        for audit in (
            {at: LABELS[at] for at in positions},
            [{at: LABELS[at, k] for at in positions} for k in range(3)],
        )
    )
    assert by_row == by_head


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": LABELS[:, 0]}, "a column per head"),
        ({"labels": LABELS[:, :2]}, "There are 2 heads, but the scores have 3"),
        ({"labels": LABELS - (np.arange(3000) == 5)[:, None] * 9}, "ignore="),
        ({"alpha": [0.1, 0.1]}, "2 values, but there are 3 heads"),
        ({"alpha": {0: 0.1}}, "no value for the heads"),
        ({"leave_out": ["mass"]}, "names the head 'mass'"),
        ({"head_names": [2, 0, 1], "m0": {0: 0.9}}, "position or its name"),
        ({"leave_out": [0, 1, 2]}, "nothing to calibrate"),
        ({"head_names": ["a", "a", "b"]}, "once"),
        ({"scores": pd.DataFrame(SCORES), "head_names": []}, "once"),
        ({"scores": SCORES * [1, -1, 1]}, "Head '1': The scores point the wrong way"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(npl.CalibrationError, match=message):
        npl.calibrate_multilabel(**{"scores": SCORES, "labels": LABELS, **EXACT} | change)


def test_an_edited_set_is_refused():
    stored = npl.calibrate_multilabel(SCORES, LABELS, joint=False, **EXACT).to_dict()
    for edit in ({"joint": True}, {"head_names": ["a"]}, {"heads": []}):
        with pytest.raises(npl.CalibrationError, match="edited"):
            npl.MultilabelCalibration.from_dict(stored | edit)


@may_warn("guessed-audit-index")
def test_a_heads_audit_may_be_a_series_on_the_labels_index():
    frame = pd.DataFrame(LABELS, columns=NAMES, index=np.random.default_rng(0).permutation(3000))
    positions, options = npl.choose_audit(LABELS[:, 0], 900, "audited"), EXACT | {"rule": {"mass": "audited"}}
    by_index, by_position = (
        npl.calibrate_multilabel(SCORES, frame, audit={"mass": audit}, **options)
        for audit in (frame["mass"].iloc[positions], {at: LABELS[at, 0] for at in positions})
    )
    assert by_index["mass"].audit == by_position["mass"].audit
    assert by_index.thresholds == by_position.thresholds
    assert [(own.code, own.head) for own in by_index.diagnostics] == [("guessed-audit-index", "mass")]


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
