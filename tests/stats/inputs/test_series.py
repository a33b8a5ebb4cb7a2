"""Audits, labels and scores that are pandas Series."""

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from tests.draws import draw
from tests.expect import warns
from tests.stats.goals import EXACT


@pytest.mark.parametrize(
    "index",
    [np.random.default_rng(0).permutation(1200), np.arange(1200) + 5000, [f"p{i}" for i in range(1200)]],
)
def test_an_audit_series_is_aligned_on_the_labels_index(index):
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    frame = pd.DataFrame({"score": scores, "label": labels, "true": true}, index=index)
    positions = npl.choose_audit(labels, 400, rule="audited")
    options = {"alpha": 0.1, "delta": 0.1, "rule": "audited"}
    wanted = npl.calibrate(scores, labels, audit={at: true[at] for at in positions}, **options)
    for audit in (frame["true"].iloc[positions], pd.Series(true[positions], index=positions)):
        with npl.accept_warnings("guessed-audit-index"):
            found = npl.calibrate(frame["score"], frame["label"], audit=audit, **options)
        assert (found.threshold, found.audit) == (wanted.threshold, wanted.audit)
        assert len(found.diagnostics) == (set(index) == set(range(1200)))  # only then are there two readings


def test_an_index_that_cannot_be_aligned_is_doubted_or_refused():
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    positions = npl.choose_audit(labels, 400, rule="audited")
    audit = pd.Series(true, index=np.random.default_rng(0).permutation(1200)).iloc[positions]
    with pytest.raises(npl.CalibrationError, match="cannot be told"):
        npl.calibrate(scores, labels, audit=audit, alpha=0.1, delta=0.1, rule="audited")
    with warns("audit-unrelated"), npl.accept_warnings("chance-level", "chance-level-at-threshold"):
        npl.calibrate(scores, labels, audit=dict(audit), alpha=0.1, delta=0.1, rule="audited")
    with pytest.raises(npl.CalibrationError, match="cannot be told"):
        npl.calibrate(
            scores, pd.Series(labels, index=[0] * 1200), audit=audit.set_axis(audit.index + 5000), **EXACT
        )


def test_pandas_missing_values_are_blanks_or_named():
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    audit = pd.Series(true, dtype="Int64").iloc[npl.choose_audit(labels, 400, rule="audited")].copy()
    audit.iloc[0] = pd.NA
    with warns("audit-blanks", blank=1, asked=400):
        npl.calibrate(scores, labels, audit=audit, alpha=0.1, delta=0.1, rule="audited")
    for kind, name in (("Int64", "labels"), ("Float64", "scores")):
        given = {"scores": scores, "labels": labels}
        given[name] = pd.Series(given[name], dtype=kind).mask(np.arange(1200) == 3)
        with pytest.raises(npl.CalibrationError, match=r"missing|NaN"):
            npl.calibrate(**given, **EXACT)
