"""How often the checks for mistakes speak up on data that has none: python scripts/false_alarms.py."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from torchvision.models import ResNet18_Weights

import np_lightning as npl
from np_lightning.stats.copies import copied_rows
from np_lightning.stats.queries import near_spellings

RNG = np.random.default_rng(0)
SCORES: dict[str, Callable[[NDArray], NDArray]] = {
    "normal": lambda y: RNG.normal(2 * y),
    "heavy tails": lambda y: 3 * y + RNG.standard_t(2, len(y)),
    "skewed": lambda y: RNG.lognormal(2 * y),
    "probabilities": lambda y: expit(RNG.normal(4 * y - 2, 2)),
    "small logits": lambda y: RNG.normal(0.4 * y, 0.2),
}
ROWS: dict[str, Callable[[int], NDArray]] = {
    "5 categories": lambda n: RNG.integers(4, size=(n, 5)),
    "20 rare flags": lambda n: RNG.random((n, 20)) < 0.05,
    "counts": lambda n: RNG.poisson(0.5, (n, 12)),
    "rounded": lambda n: RNG.normal(size=(n, 3)).round(1),
    "related answers": lambda n: (RNG.normal(size=(n, 1)) + RNG.normal(0, 0.5, (n, 10))).round().clip(-2, 2),
}


def new_scores(draw: Callable[[NDArray], NDArray]) -> Iterator[tuple[bool, bool]]:
    """Whether another scale is reported, and whether a move is, at any size and mix of the classes."""
    for _ in range(200):
        labels = (RNG.random(RNG.choice([200, 1000, 5000])) < 0.6).astype(int)
        calibration = npl.calibrate(draw(labels), labels, alpha=0.1, delta=0.1, protected=0)
        for size in (1, 30, 1000, 10_000):
            found = npl.evaluate(calibration, draw(RNG.random(size) < RNG.choice([0, 0.05, 0.5, 1])))
            yield any("another scale" in note for note in found.warnings), found.moved


if __name__ == "__main__":
    warnings.simplefilter("ignore", npl.CalibrationWarning)
    for name, draw in SCORES.items():
        scale, moved = np.transpose(list(new_scores(draw)))
        print(f"{name}: another scale in {scale.sum()} and moved in {moved.sum()} of {len(scale)}")
    for name, make in ROWS.items():
        tables = [make(n) for n in (100, 1000, 5000) for _ in range(40)]
        alarms = sum((copied_rows(table) != np.arange(len(table))).any() for table in tables)
        print(f"{name}: copies in {alarms} of {len(tables)}")
    names = sorted(set(ResNet18_Weights.DEFAULT.meta["categories"]))
    sets = [dict.fromkeys(RNG.choice(names, 20, replace=False).tolist(), 100) for _ in range(1000)]
    print(
        f"20 of ImageNet's class names: near-spellings in {sum(any(near_spellings(s)) for s in sets)} of 1000"
    )
