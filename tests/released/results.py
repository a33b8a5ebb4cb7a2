"""The seeded inputs behind a release's fixtures, and the results that are pinned."""

import warnings

import lightning as L
import numpy as np
import pandas as pd
from torch.utils.data import DataLoader

import np_lightning as npl
from tests.training import toys

RULES = ("umbrella", "original", "exact", "audited")
LEVELS = {"alpha": 0.1, "delta": 0.1, "m0": 0.95, "m1": 0.05}
STUDY = ("simulation-1", "--jobs", 1, "--set", "sizes=[200]", "--set", "test_per_class=500")
PHOTOS = {"tumour": 110, "benign": 60}

_random = np.random.RandomState(0)  # frozen across NumPy releases
TRUE = _random.randint(2, size=700)
SCORES = _random.normal(2.0 * TRUE).round(5)
LABELS = np.where(_random.rand(700) < 0.05, 1 - TRUE, TRUE)
FEATURES = _random.normal(TRUE[:, None], size=(700, 3))


def write_scores(path):
    pd.DataFrame({"score": SCORES, "label": LABELS}).to_csv(path, index=False)


def second_logit(module, batch):
    return module(batch[0])[:, 1], batch[1]


class Doubling(L.LightningDataModule):
    def train_dataloader(self):
        return toys.train_loader()

    def on_after_batch_transfer(self, batch, _):
        return 2 * batch[0], batch[1]


def dict_loader():
    return DataLoader([{"x": x, "label": y} for x, y in zip(toys.X, toys.Y, strict=True)], 50)


def _calibrations():
    for rule in RULES:
        for protected in (0, 1):
            options = {**LEVELS, "rule": rule, "protected": protected, "seed": 4}
            if rule != "audited":
                yield f"{rule} {protected}", npl.calibrate(SCORES, LABELS, **options)
                yield f"{rule} {protected} epsilon", npl.calibrate(SCORES, LABELS, **options, epsilon=0.01)
            if rule != "original":
                audit = {p: TRUE[p] for p in npl.choose_audit(LABELS, 200, rule, 4, protected=protected)}
                yield f"{rule} {protected} audit", npl.calibrate(SCORES, LABELS, **options, audit=audit)
    yield "text", npl.calibrate(SCORES, np.array(["ill", "well"])[LABELS], **LEVELS, protected="ill")
    yield "overstated", npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, m0=0.6, m1=0.3)
    yield "splits", npl.umbrella(*np.array_split(SCORES[LABELS == 0], 2), SCORES[LABELS == 1], **LEVELS)


def seeded_results():
    results = {
        "split": npl.split_indices(LABELS[:40], seed=1).held_out.tolist(),
        "grouped split": npl.split_indices(LABELS[:40], groups=np.arange(40) // 4, seed=1).held_out.tolist(),
        "corrupted": npl.corrupt_labels(TRUE[:40], 0.8, 0.2, seed=1).tolist(),
        "levels": [*npl.noise_levels(0.2, 0.01, 0.2), *npl.flip_rates(0.9, 0.1, 0.3)],
        "sizes": [npl.min_sample_size(0.05, 0.1, rule) for rule in RULES],
    }
    for rule in ("umbrella", "exact", "audited"):
        results[f"{rule} positions"] = npl.choose_audit(LABELS[:60], 25, rule, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npl.CalibrationWarning)  # they are counted below
        for name, c in _calibrations():
            numbers = c.threshold, c.m0, c.m1, c.n_threshold, c.audit_delta, c.type2, *c.type2_interval
            results[name] = [*numbers, len(c.warnings), *npl.np_roc(c, [0.05, 0.2]).type2.tolist()]
    return results
