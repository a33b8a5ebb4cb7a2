"""Scores whose labels are all right."""

from tests.draws import example

SCORES, LABELS = example(2000, 2000, m0=1, m1=0)


def said(calibration):
    return " ".join(calibration.details().split())
