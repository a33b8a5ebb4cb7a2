"""Where the reader has to guess what keys, columns or an index mean, it says so."""

import numpy as np
import pandas as pd
import pytest

import np_lightning as npl
from tests.expect import may_warn, warns
from tests.stats.goals import EXACT
from tests.stats.twin_heads import LABELS, SCORES, SITE, TWICE


def by_site(first, **options):
    levels = {first: 0.99, first + 1: 0.98}
    found = npl.calibrate_multilabel(*TWICE, subgroups=SITE + first, **{"m0": levels} | options, **EXACT)
    return [[part.m0 for part in head.subgroups] for head in found]


@may_warn("overstated-noise")
def test_keys_that_could_be_heads_or_subgroups():
    wanted = [[0.99, 0.98]] * 2
    assert by_site(5) == by_site(1) == by_site(0, m0=[{0: 0.99, 1: 0.98}] * 2) == wanted
    with pytest.raises(npl.CalibrationError, match="may be heads or subgroups"):
        by_site(0)
    with warns("guessed-levels-by-subgroup"):
        assert by_site(0, head_names=["a", "b"]) == wanted


def test_columns_that_their_names_do_not_settle_are_said_to_be_guessed():
    heads = npl.calibrate_multilabel(*TWICE, head_names=["mass", "scar"], **EXACT)
    for columns, more in ((["x", "y"], {}), (["mass_prob", "scar_prob"], {"age": 50})):
        with warns("guessed-head-columns", columns=columns, heads=["mass", "scar"]):
            decisions = heads.predict(pd.DataFrame(TWICE[0], columns=columns).assign(**more))
        assert np.array_equal(decisions, heads.predict(TWICE[0]))


def test_scores_on_a_shuffled_index_go_by_position_and_say_so():
    shuffled = pd.Series(LABELS, np.random.default_rng(0).permutation(2000))
    with warns("guessed-row-order", name="scores"):
        found = npl.calibrate(pd.Series(SCORES), shuffled, **EXACT)
    some_rows = npl.calibrate(pd.Series(SCORES), shuffled.set_axis(3 * shuffled.index), **EXACT)
    assert found.threshold == some_rows.threshold == npl.calibrate(SCORES, LABELS, **EXACT).threshold
