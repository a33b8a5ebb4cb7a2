"""The data of one repetition: noisy training labels, and a clean set to measure true errors on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from np_lightning.experiments.rows import Row, Settings
from np_lightning.stats.maths.noise import corrupt_labels
from np_lightning.stats.sampling.split import split_indices

_SHAPE = np.linalg.cholesky(np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]))
_DEGREES_OF_FREEDOM = 4


@dataclass(frozen=True)
class Sample:
    x: NDArray
    y: NDArray


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def draw_features(distribution: str, true: NDArray, rng: np.random.Generator) -> NDArray:
    """Class 0 is centred on the origin, and class 1 on all ones (or on 2, for `line`)."""
    n = len(true)
    if distribution == "line":
        return rng.normal(2.0 * true)[:, None]
    if distribution == "circles":
        radius, angle = np.sqrt(rng.random(n)), 2 * np.pi * rng.random(n)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]) + true[:, None]
    if distribution not in ("gaussian", "t"):
        raise ValueError(f"A distribution is line, circles, gaussian or t, not {distribution!r}.")
    centred = rng.standard_normal((n, 3)) @ _SHAPE.T
    if distribution == "t":
        centred /= np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)) / _DEGREES_OF_FREEDOM)
    return centred + true[:, None]


def clean_sample(distribution: str, per_class: int, rng: np.random.Generator) -> Sample:
    true = np.repeat([0, 1], per_class)
    return Sample(draw_features(distribution, true, rng), true)


def hidden_classes(labels: NDArray, m0: float, m1: float, rng: np.random.Generator) -> NDArray:
    """True classes for given labels, under the noise model."""
    return (rng.random(len(labels)) >= np.where(labels == 0, m0, m1)).astype(np.int64)


def noisy_sample(distribution: str, per_label: int, m0: float, m1: float, rng: np.random.Generator) -> Sample:
    labels = np.repeat([0, 1], per_label)
    return Sample(draw_features(distribution, hidden_classes(labels, m0, m1, rng), rng), labels)


@lru_cache(maxsize=1)
def load_spambase(data: str) -> Sample:
    file = Path(data, "spambase.data") if Path(data).is_dir() else Path(data)
    try:
        values = np.loadtxt(file, delimiter=",", encoding="utf-8-sig", ndmin=2, comments=None)
        if values.shape[1] != 58 or set(values[:, -1]) != {0, 1} or not np.isfinite(values).all():
            raise ValueError("57 finite features and a 0 or 1 are expected in each row")
    except ValueError as error:
        raise ValueError(f"{file} is not UCI's spambase.data as published: {error}") from None
    return Sample(values[:, :-1], values[:, -1].astype(np.int64))


def samples(settings: Settings, rng: np.random.Generator) -> Iterator[tuple[Row, Sample, Sample]]:
    """Each cell of a study, with its training and test sample."""
    if "distributions" in settings:
        for distribution, model in settings["distributions"].items():
            test = clean_sample(distribution, settings["test_per_class"], rng)
            for n, (m0, m1) in product(settings["sizes"], settings["noise"]):
                cell = {"data": distribution, "model": model, "n": n, "m0": m0, "m1": m1}
                yield cell, noisy_sample(distribution, n, m0, m1, rng), test
        return
    whole = load_spambase(settings["data"])
    for m0, m1 in settings["noise"]:
        # A stratified share with corrupted labels, and the untouched rest.
        rest, chosen = split_indices(whole.y, held_out=settings["train_share"], seed=new_seed(rng))
        noisy = corrupt_labels(whole.y[chosen], m0, m1, seed=new_seed(rng))
        train, test = Sample(whole.x[chosen], noisy), Sample(whole.x[rest], whole.y[rest])
        for model in settings["models"]:
            yield {"data": "spambase", "model": model, "n": len(noisy), "m0": m0, "m1": m1}, train, test
