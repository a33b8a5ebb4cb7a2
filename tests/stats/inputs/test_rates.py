"""A sampling rate per item."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

import np_lightning as npl
from tests import commands
from tests.draws import sampling_error
from tests.expect import PICKED, may_warn
from tests.stats.goals import EXACT, TARGET, WEIGHTED
from tests.stats.reviews import by_side, population, reviewed, smooth


@may_warn(PICKED)
@pytest.mark.parametrize("audited", [False, True])
@pytest.mark.parametrize("rate_of", [by_side(0.8), smooth])
def test_a_rate_per_item_keeps_the_promise(rate_of, audited):
    def type1(seed):
        scores, labels, rates = reviewed(seed, rate_of, 8000)
        audit = {at: labels[at] for at in npl.choose_audit(labels, len(labels) // 2, seed=seed)}
        found = npl.calibrate(
            scores, labels, **WEIGHTED, sampling_rates=rates, audit=audit if audited else None
        )
        return stats.norm.sf(found.threshold)

    errors = np.array([type1(seed) for seed in range(80)])
    assert np.mean(errors > 0.1) <= 0.1 + sampling_error(0.1, 80)
    assert errors.mean() > 0.02
    assert stats.norm.sf(npl.calibrate(*reviewed(0, rate_of)[:2], **WEIGHTED).threshold) > 0.15


def test_rates_per_item_that_follow_the_labels_are_the_rates_by_label():
    scores, labels = population(0)
    about = WEIGHTED | {"audit": {at: labels[at] ^ (at % 20 == 0) for at in npl.choose_audit(labels, 2000)}}
    by_label = npl.calibrate(scores, labels, **about, sampling_rates=pd.Series({0: 1, 1: 0.4}))
    by_item = npl.calibrate(scores, labels, **about, sampling_rates=pd.Series(np.where(labels, 0.2, 0.5)))
    assert by_item.threshold == by_label.threshold != npl.calibrate(scores, labels, **about).threshold
    assert (by_item.type2, by_item.precision) == pytest.approx((by_label.type2, by_label.precision))


def test_rates_that_cannot_be_used_are_refused():
    scores, labels = population(0, 500)
    rates = smooth(scores)
    for call, cause in [
        (lambda: npl.calibrate(scores, labels, **EXACT, sampling_rates=rates), 'Only rule="weighted"'),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates[1:]),
            "one rate per item: 500",
        ),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=pd.Series(rates[1:])),
            "499 entries",
        ),
        (lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates * labels), "must be above 0"),
        (
            lambda: npl.calibrate(
                scores, pd.Series(labels), **WEIGHTED, sampling_rates=pd.Series(rates)[::-1]
            ),
            "another index",
        ),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=dict(enumerate(rates))),
            "as a list",
        ),
        (
            lambda: npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates * np.nan),
            "nan at position 0",
        ),
        (lambda: npl.plan_audit(scores, labels, 200, **TARGET, sampling_rates=rates), "by label"),
        (lambda: npl.NoisyNPCalibration(**WEIGHTED, sampling_rates=rates), "by label"),
        (
            lambda: npl.NoisyNPClassifier(LogisticRegression(), **WEIGHTED, sampling_rates=rates).fit(
                scores[:, None], labels
            ),
            "by label",
        ),
    ]:
        with pytest.raises(npl.CalibrationError, match=cause):
            call()


def test_the_commands_take_a_column_of_rates():
    scores, labels, rates = reviewed(0, smooth)
    pd.DataFrame({"score": scores, "label": labels, "chance": rates}).to_csv("read.csv", index=False)
    flags = "read.csv", "--sampling-rates", "chance"
    made = commands.result("calibrate", *flags, *commands.TARGET, "--rule", "weighted", "--out", "c.json")
    expected = npl.calibrate(scores, labels, **WEIGHTED, sampling_rates=rates)
    assert made["threshold"] == expected.threshold
    assert commands.result("evaluate", "c.json", *flags)["type1"] == pytest.approx(
        npl.evaluate(expected, scores, labels, sampling_rates=rates).type1
    )
