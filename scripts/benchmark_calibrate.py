"""Time `calibrate` against `numpy.sort` and, where installed, against other libraries."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from np_lightning import calibrate, calibrate_multilabel, plan_audit
from np_lightning.stats.rules.exact_boundary import find_boundary
from np_lightning.stats.sampling.copies import content_key, copied_rows, originals_of


def seconds(step: Callable[[], object], repeats: int = 5) -> float:
    """The median time, with nothing cached from an earlier call."""
    times = []
    for _ in range(repeats):
        find_boundary.cache_clear()
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def sample(n: int, m0: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=n)
    return rng.normal(2.0 * (labels ^ (rng.random(n) > m0))), labels


def ours() -> None:
    print("scores      m0    rule       seconds  / sort  peak memory / input")
    for n, m0 in ((583, 0.95), (2_000_000, 0.95), (20_000_000, 0.95), (2_000_000, 0.8), (2_000_000, 0.6)):
        scores, labels = sample(n, m0)
        sort = seconds(partial(np.sort, scores))
        print(f"{n:<11,} {'':<5} {'numpy.sort':<10} {sort:7.4f}")
        for rule in ("umbrella", "exact"):
            step = partial(calibrate, scores, labels, alpha=0.1, delta=0.1, m0=m0, m1=1 - m0, rule=rule)
            taken = seconds(step, 5 if n > 1000 else 101)
            tracemalloc.start()
            step()
            peak = tracemalloc.get_traced_memory()[1] / (scores.nbytes + labels.nbytes)
            tracemalloc.stop()
            print(f"{n:<11,} {m0:<5} {rule:<10} {taken:7.4f} {taken / sort:7.1f} {peak:7.2f}")


def weighted() -> None:
    for n, budget in ((6300, 500), (2_000_000, 5000)):
        rng = np.random.default_rng(0)
        true = (rng.random(n) > 0.2).astype(int)
        scores, labels = rng.normal(3.0 * true), true ^ (rng.random(n) < 0.03)
        planning = partial(plan_audit, scores, labels, budget, alpha=0.1, delta=0.1)
        audit = planning().answer(true[planning().positions])
        taken = seconds(
            partial(calibrate, scores, labels, alpha=0.1, delta=0.1, rule="weighted", audit=audit)
        )
        sorts = taken / seconds(partial(np.sort, scores))
        print(
            f"{n:,} scores, {len(audit):,} checks: weighted {taken:.4f} s, {sorts:.1f} sorts; planning "
            f"{seconds(planning):.3f} s"
        )


def heads() -> None:
    rng, m0 = np.random.default_rng(0), np.linspace(0.9, 0.98, 14)
    labels = (rng.random((100_000, 14)) < np.geomspace(0.01, 0.3, 14)).astype(int)
    scores = rng.normal(2.5 * labels * (rng.random(labels.shape) < m0))
    for rule in ("umbrella", "exact", "original"):
        taken = seconds(partial(calibrate_multilabel, scores, labels, alpha=0.1, delta=0.1, m0=m0, rule=rule))
        print(f"14 heads on 100,000 items, {rule}: {taken:.2f} s")


def copies() -> None:
    rng = np.random.default_rng(0)
    rows, images = rng.normal(size=(100_000, 50)), rng.integers(256, size=(20_000, 3, 32, 32), dtype=np.uint8)
    print(f"copies among 100,000 rows of 50: {seconds(partial(copied_rows, rows)):.2f} s")
    print(
        "copies among 20,000 small images: "
        f"{seconds(lambda: originals_of(list(map(content_key, images)))):.2f} s"
    )


def peers() -> None:
    import torch
    from torchmetrics.functional.classification import binary_sensitivity_at_specificity

    from np_lightning.experiments.peers import installed_peers

    scores, labels = sample(2_000_000)
    sort, installed = seconds(partial(np.sort, scores)), installed_peers()
    steps: dict[str, Callable[[], object]] = {
        "torchmetrics": partial(
            binary_sensitivity_at_specificity, torch.tensor(scores), torch.tensor(labels), 0.9
        )
    }
    for name, n in (("MAPIE, default", len(scores)), ("nproc", 20_000)):
        if name in installed:
            steps[f"{name} ({n:,} scores)"] = partial(installed[name], scores[:n], labels[:n], 0.1, 0.1)
    for name, step in steps.items():
        taken = seconds(step, 1)
        print(f"{name:<36} {taken:7.2f} s, {taken / sort:.0f} times the sort of 2,000,000")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ours()
    weighted()
    heads()
    copies()
    peers()
