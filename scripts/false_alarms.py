"""How often the checks for mistakes speak up on data that has none: python scripts/false_alarms.py [DATA].

DATA is a folder with spambase.data and cifar10n-scores.csv.gz. The latter has a row per image, with a
model's `score`, low for vehicles, and the class that CIFAR-10N's worker `random1` gave.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_digits, load_sample_images
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torchvision.models import ResNet18_Weights

import np_lightning as npl
from np_lightning.stats.diagnostics.labels import near_spellings
from np_lightning.stats.sampling.copies import copied_rows
from np_lightning.vision.images import BitDepth

RNG = np.random.default_rng(0)
ABOUT_ROWS = {"repeated-scores", "neighbours-alike", "labels-are-a-cut", "thinned-at-threshold"}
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
    "a tight cluster": lambda n: RNG.poisson(np.where(RNG.random((n, 1)) < 0.2, 0.5, 6), (n, 10)),
    "one-hot": lambda n: np.hstack([np.eye(k)[RNG.zipf(1.5, n) % k] for k in (30, 12, 5)]),
    "patients": lambda n: np.column_stack(
        [RNG.normal(55, 12, n).round(), RNG.normal(27, 4, n).round(1), RNG.random((n, 4)) < 0.3]
    ),
}


def labels_for(table: NDArray) -> NDArray:
    """For half of the tables the row decides its label, as it does for a copy."""
    score = table @ RNG.normal(size=table.shape[1])
    noisy = score + RNG.choice([0, 1]) * RNG.normal(0, score.std(), len(score))
    return noisy > np.quantile(noisy, RNG.uniform(0.5, 0.95))


def new_scores(draw: Callable[[NDArray], NDArray]) -> Iterator[tuple[bool, bool]]:
    """Whether another scale is reported, and whether a move is, at any size and mix of the classes."""
    for _ in range(200):
        labels = (RNG.random(RNG.choice([200, 1000, 5000])) < 0.6).astype(int)
        calibration = npl.calibrate(draw(labels), labels, alpha=0.1, delta=0.1, protected=0)
        for size in (1, 30, 1000, 10_000):
            found = npl.evaluate(calibration, draw(RNG.random(size) < RNG.choice([0, 0.05, 0.5, 1])))
            yield "other-scale" in codes(found), found.moved


def codes(result: npl.Calibration | npl.Evaluation) -> set[str]:
    return {diagnostic.code for diagnostic in result.diagnostics}


def warns(code: str, scores: NDArray, labels: NDArray, **settings: Any) -> bool:
    return code in codes(npl.calibrate(scores, labels, alpha=0.2, delta=0.2, **settings))


def takes_a_class_for_a_code(classes: Sequence[Any]) -> bool:
    """The first is protected, and the others' shares fall with their rank."""
    shares = 1 / np.arange(1, len(classes) + 1)
    labels = RNG.choice(classes, 2000, p=shares / shares.sum())
    return warns("stray-labels", RNG.normal(2 * (labels != classes[0])), labels, protected=classes[0])


def doubts_an_audit() -> bool:
    true = (RNG.random(3000) > RNG.uniform(0.2, 0.6)).astype(int)
    labels = true ^ (RNG.random(3000) < RNG.uniform(0, 0.25))
    audit = {at: true[at] for at in RNG.choice(3000, RNG.choice([100, 200, 500]), replace=False)}
    return warns("audit-unrelated", RNG.normal(2 * true), labels, rule="audited", audit=audit, protected=0)


def takes_a_draw_for_one_by_label() -> bool:
    """For a uniform audit under a seed that is not passed on, where a draw by label looks most like it."""
    labels = (RNG.random(3000) > RNG.uniform(0.75, 0.95)).astype(int)
    positions = npl.choose_audit(labels, RNG.choice([100, 200, 500]), seed=int(RNG.integers(1, 10**6)))
    options = {"rule": "audited", "audit": {at: labels[at] for at in positions}, "protected": 0}
    return warns("audit-drawn-by-label", RNG.normal(2 * labels), labels, **options)


def doubts_a_fair_sample() -> bool:
    """For new items of which a random part has a label, and a random part of those is re-checked."""
    labels = np.arange(2000) % 2
    calibration = npl.calibrate(RNG.normal(2 * labels), labels, alpha=0.1, delta=0.1, ignore=-1)
    true = (RNG.random(RNG.choice([300, 3000])) > RNG.uniform(0.1, 0.6)).astype(int)
    is_known = RNG.random(len(true)) < RNG.uniform(0.2, 0.9)
    audit = {at: true[at] for at in np.flatnonzero(is_known & (RNG.random(len(true)) < 0.3))}
    found = npl.evaluate(calibration, RNG.normal(2 * true), np.where(is_known, true, -1), audit=audit)
    return bool({"labelled-by-score", "audit-of-early-items"} & codes(found))


def doubts_the_order() -> bool:
    """For a model of any strength, and samples of any size, that have not changed since the calibration."""
    gap, share = RNG.uniform(0.3, 4), RNG.uniform(0.1, 0.9)
    before, now = (RNG.permutation(n) >= share * n for n in (RNG.choice([500, 5000]), RNG.choice([20, 3000])))
    calibration = npl.calibrate(RNG.normal(gap * before), before, alpha=0.1, delta=0.1)
    return "scores-unrelated" in codes(npl.evaluate(calibration, RNG.normal(gap * now), now))


def doubts_the_bit_depth(photos: list[NDArray], count: int, bits: int) -> bool:
    """For crops of photographs that use their whole range: 16 bits by default, or 12 as declared."""
    depth = BitDepth(None if bits == 16 else bits)
    for _ in range(count):
        photo = photos[RNG.integers(len(photos))]
        top, left = (RNG.integers(side - 128) for side in photo.shape[:2])
        depth.to_bytes(photo[top : top + 128, left : left + 128].astype(int) << (bits - 8), False, None)
    return bool(depth.diagnostics())


def arrangements(scores: NDArray, labels: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """As it is, shuffled, and sorted by class, by score and by both; each with all digits and with few."""
    orders = np.arange(len(labels)), RNG.permutation(len(labels)), labels.argsort(kind="stable")
    for order in (*orders, scores.argsort(), np.lexsort([scores, labels])):
        for own in (scores, scores.round(2), scores.astype(np.float16)):
            yield own[order], labels[order]


def made_up_tables() -> Iterator[tuple[NDArray, NDArray]]:
    for n in RNG.choice([300, 2000, 10_000], 40):
        labels = np.where(RNG.random(n) > RNG.uniform(0.2, 0.7), 1, 0)
        site = RNG.normal(size=6)[np.sort(RNG.integers(6, size=n))]
        votes, perfect = RNG.binomial(100, expit(RNG.normal(3 * labels - 1.5))) / 100, RNG.normal(8 * labels)
        for scores in (
            *(draw(labels) for draw in SCORES.values()),
            RNG.normal(2 * labels + site),
            votes,
            perfect,
        ):
            yield scores, labels


def scored_by_models(X: NDArray, labels: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Held-out rows, in the order of their file."""
    for seed in range(10):
        train, held = npl.split_indices(labels, held_out=0.5, seed=seed, split_method="random")
        for model in (
            make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
            RandomForestClassifier(random_state=seed),
        ):
            yield model.fit(X[train], labels[train]).predict_proba(X[held])[:, 1], labels[held]


def real_tables(folders: Sequence[str]) -> Iterator[tuple[str, Iterator[tuple[NDArray, NDArray]]]]:
    digits, digit = load_digits(return_X_y=True)
    yield "digits", scored_by_models(digits, np.where(digit == 8, 0, 1))
    yield "breast cancer", scored_by_models(*load_breast_cancer(return_X_y=True))
    for folder in map(Path, folders):
        spam = np.loadtxt(folder / "spambase.data", delimiter=",")
        yield "Spambase", scored_by_models(spam[:, :-1], spam[:, -1].astype(int))
        yield "CIFAR-10N", crowd_tables(pd.read_csv(folder / "cifar10n-scores.csv.gz"))


def crowd_tables(table: pd.DataFrame) -> Iterator[tuple[NDArray, NDArray]]:
    """Runs of 2,000 images, with a model's score and one crowd worker's label."""
    labels = (~table["random1"].isin(["automobile", "truck"])).to_numpy(int)
    for start in range(0, len(table), 2000):
        yield table["score"].to_numpy()[start : start + 2000], labels[start : start + 2000]


def doubts_about_rows(tables: Iterator[tuple[NDArray, NDArray]]) -> str:
    """Each is also evaluated as new items, on a threshold that half of its rows gave."""
    found, count = Counter[str](), 0
    for scores, labels in (own for table in tables for own in arrangements(*table)):
        calibrate = partial(npl.calibrate, alpha=0.2, delta=0.2, rule="exact", protected=0)
        found.update(codes(calibrate(scores, labels)) & ABOUT_ROWS)
        found.update(codes(npl.evaluate(calibrate(scores[::2], labels[::2]), scores, labels)) & ABOUT_ROWS)
        count += 1
    return f"{dict(found)} in {count}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", npl.CalibrationWarning)
    for name, draw in SCORES.items():
        scale, moved = np.transpose(list(new_scores(draw)))
        print(f"{name}: another scale in {scale.sum()} and moved in {moved.sum()} of {len(scale)}")
    for name, make in ROWS.items():
        tables = [make(n) for n in (100, 1000, 5000) for _ in range(40)]
        alarms = sum(
            (copied_rows(table, labels_for(table)) != np.arange(len(table))).any() for table in tables
        )
        print(f"{name}: copies in {alarms} of {len(tables)}")
    names = sorted(set(ResNet18_Weights.DEFAULT.meta["categories"]))
    sets = [dict.fromkeys(RNG.choice(names, 20, replace=False).tolist(), 100) for _ in range(1000)]
    print(
        f"20 of ImageNet's class names: near-spellings in {sum(any(near_spellings(s)) for s in sets)} of 1000"
    )
    codings: dict[str, Callable[[], Sequence[Any]]] = {
        "numbered from 0": lambda: range(RNG.integers(3, 120)),
        "numbered from 1": lambda: range(1, RNG.integers(4, 120)),
        "from -2 to 2": lambda: range(2, -3, -1),
        "ImageNet's names": lambda: RNG.choice(names, 20, replace=False).tolist(),
    }
    for name, classes in codings.items():
        print(
            f"classes {name}: a code in {sum(takes_a_class_for_a_code(classes()) for _ in range(250))} of 250"
        )
    print(f"uniform audits: of other items in {sum(doubts_an_audit() for _ in range(1000))} of 1000")
    photos = load_sample_images().images
    for count in (1, 20):
        alarms = sum(doubts_the_bit_depth(photos, count, bits) for bits in (12, 16) for _ in range(500))
        print(f"images, {count} at a time: another bit depth in {alarms} of 1000")
    print(f"fair samples: doubted in {sum(doubts_a_fair_sample() for _ in range(1000))} of 1000")
    print(f"rows in order: doubted in {sum(doubts_the_order() for _ in range(1000))} of 1000")

    alarms = sum(takes_a_draw_for_one_by_label() for _ in range(1000))
    print(f"uniform audits, 75% to 95% protected: drawn by label in {alarms} of 1000")
    for name, scored in (("made-up tables", made_up_tables()), *real_tables(sys.argv[1:])):
        print(f"{name}: rows doubted {doubts_about_rows(scored)}")
