"""`split_indices` with its default method."""

import numpy as np
import pytest

import np_lightning as npl


def test_split_is_stratified_seeded_and_whole():
    labels = np.repeat([0, 1, 2], [100, 300, 50])
    train, held = npl.split_indices(labels, protected=1, seed=4)
    assert np.bincount(labels[held]).tolist() == [50, 200, 25]
    assert sorted([*train, *held]) == list(range(450))
    assert np.array_equal(held, npl.split_indices(labels, protected=1, seed=4).held_out)
    assert not np.array_equal(held, npl.split_indices(labels, protected=1, seed=5).held_out)


def test_groups_stay_on_one_side():
    rng = np.random.default_rng(0)
    patient = rng.integers(400, size=3000)
    labels = (patient % 4 > 0).astype(int)
    train, held = npl.split_indices(labels, groups=[f"p{number}" for number in patient])
    assert not set(patient[train]) & set(patient[held])
    assert np.bincount(labels[held]) / np.bincount(labels) == pytest.approx([2 / 3, 1 / 2], abs=0.02)
    with pytest.raises(ValueError, match="one key per item"):
        npl.split_indices(labels, groups=[1, 2])
    with pytest.raises(ValueError, match="too few"):
        npl.split_indices(labels, groups=[1] * 3000)
