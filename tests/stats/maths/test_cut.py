"""A cut decides arrays and tensors alike, and nothing else compares a score with a threshold."""

import ast

import numpy as np
import pytest
import torch

from np_lightning.stats.maths.cut import Cut, count_flagged, count_released, count_tied, sizes_released
from tests.pictures import ROOT

SCORES = [-1.0, 0.5, 0.5, 2.0, float("nan")]


@pytest.mark.parametrize("container", [np.array, torch.tensor, lambda values: torch.tensor(values).double()])
def test_a_tie_is_flagged_in_both_directions_and_nan_is_neither(container):
    scores = container(SCORES)
    assert Cut(0.5).flags(scores).tolist() == [True, True, True, False, False]
    assert Cut(0.5).releases(scores).tolist() == [False, False, False, True, False]
    assert Cut(0.5, flags_high=True).flags(scores).tolist() == [False, True, True, True, False]
    assert Cut(0.5, flags_high=True).releases(scores).tolist() == [True, False, False, False, False]


def test_counts_agree_with_the_cut():
    rng = np.random.default_rng(0)
    scores, sizes = np.sort(rng.integers(8, size=50)).astype(float), rng.random(50)
    thresholds = np.arange(-1, 9, 0.5)
    released = np.array([Cut(threshold).releases(scores) for threshold in thresholds])
    assert count_released(scores, thresholds).tolist() == released.sum(axis=1).tolist()
    assert count_flagged(scores, thresholds).tolist() == (~released).sum(axis=1).tolist()
    assert sizes_released(scores, sizes, thresholds) == pytest.approx(released @ sizes)
    assert count_tied(scores, 3.0) == np.count_nonzero(scores == 3)


def comparisons_with_a_threshold(source):
    def is_threshold(node):
        return getattr(node, "id", getattr(node, "attr", "")) in ("threshold", "thresholds", "cutoffs")

    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare)
        and isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        and any(map(is_threshold, [node.left, *node.comparators]))
    ]


def test_no_other_file_compares_for_itself():
    assert comparisons_with_a_threshold("flagged = scores <= record.threshold") == [1]
    files = (ROOT / "np_lightning").rglob("*.py")
    assert [file.name for file in files if comparisons_with_a_threshold(file.read_text())] == ["cut.py"]
