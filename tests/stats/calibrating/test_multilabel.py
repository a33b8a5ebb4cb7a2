"""A threshold per head."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import np_lightning as npl
from tests.draws import sampling_error
from tests.expect import OVERSTATED, may_warn
from tests.stats.findings import LABELS, NAMES, SCORES, findings
from tests.stats.goals import EXACT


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
