"""Other ways to pick a threshold, tried on the scores that a CIFAR-10 study saved.

nproc, MAPIE and cleanlab are not dependencies; each takes part if it is installed.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import NDArray
from scipy.special import expit, logit

from np_lightning.experiments.cifar import CrowdDraw, Pool, compare_rules, target_of
from np_lightning.experiments.results import summarise_rows
from np_lightning.experiments.rows import Row, Settings, outcome_row
from np_lightning.experiments.runner import saved_settings
from np_lightning.experiments.samples import new_seed
from np_lightning.progress import progress
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.planning import plan_audit
from np_lightning.stats.calibrating.calibrate import calibrate
from np_lightning.stats.maths.seeds import generator

Peer = Callable[[NDArray, NDArray, float, float], float]


def empirical_quantile(scores: NDArray, labels: NDArray, alpha: float, delta: float) -> float:
    return float(np.quantile(scores[labels == 0], 1 - alpha))


def nproc_threshold(scores: NDArray, labels: NDArray, alpha: float, delta: float) -> float:
    """Its core routine, which takes scores as they are and so spends no items on training."""
    from nproc import npc

    return float(npc().npc_core(labels, scores, alpha, delta, 1)[0])


def mapie_threshold(
    scores: NDArray, labels: NDArray, alpha: float, delta: float, strongest: bool = True
) -> float:
    """Recall control for the protected class. At its strongest: a fine grid, tested in a fixed sequence."""
    from mapie.risk_control import BinaryClassificationController

    options = {"list_predict_params": expit(np.linspace(-12, 12, 2000)), "fwer_method": "fixed_sequence"}
    controller = BinaryClassificationController(
        lambda x: np.column_stack([expit(x), expit(-x)]),
        "recall",
        1 - alpha,
        1 - delta,
        **(options if strongest else {}),
    )
    controller.calibrate(scores[:, None], 1 - labels)
    return float(-logit(controller.best_predict_param or 0))


def cleanlab_threshold(scores: NDArray, labels: NDArray, alpha: float, delta: float) -> float:
    from cleanlab.filter import find_label_issues

    kept = ~find_label_issues(labels, np.column_stack([expit(-scores), expit(scores)]), n_jobs=1)
    return calibrate(scores[kept], labels[kept], alpha=alpha, delta=delta, rule="original").threshold


def installed_peers() -> dict[str, Peer]:
    known: dict[str, tuple[str, Peer]] = {
        "empirical quantile": ("numpy", empirical_quantile),
        "nproc": ("nproc", nproc_threshold),
        "MAPIE, strongest": ("mapie", mapie_threshold),
        "MAPIE, default": ("mapie", partial(mapie_threshold, strongest=False)),
        "cleanlab, then original": ("cleanlab", cleanlab_threshold),
    }
    return {name: peer for name, (package, peer) in known.items() if find_spec(package)}


def _peer_rows(cell: Row, scores: NDArray, labels: NDArray, pool: Pool) -> Iterator[Row]:
    for name, peer in installed_peers().items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            released = pool.scores > peer(scores, labels, cell["alpha"], cell["delta"])
        errors = {"type1": released[pool.true == 0].mean(), "type2": 1 - released[pool.true == 1].mean()}
        yield outcome_row(cell, name, errors)


def _on_crowd_labels(cell: Row, draw: CrowdDraw, budget: int) -> Iterator[Row]:
    """The peers get the very labels that our rules had re-checked, in the form that each audit allows."""
    uniform, aimed = ({**cell, "claim": f"{kind} audit"} for kind in ("uniform", "aimed"))
    checked = choose_audit(draw.labels, budget, "audited", draw.seed)
    yield draw.audit_row(uniform, "audited", budget)
    yield from _peer_rows(uniform, draw.scores[checked], draw.true[checked], draw.pool)
    # An aimed audit is no plain sample, so a peer can only have its corrections among all the labels.
    checked = plan_audit(draw.scores, draw.labels, budget, seed=draw.seed, **target_of(cell)).positions
    corrected = draw.labels.copy()
    corrected[checked] = draw.true[checked]
    yield draw.audit_row(aimed, "weighted", budget)
    yield from _peer_rows(aimed, draw.scores, corrected, draw.pool)


def _one_training(file: Path, settings: Settings, draws: int) -> list[Row]:
    repetition, _, label_set = file.stem.partition("-")
    pool, rng = Pool.load(file), generator(int(repetition), "peers")
    with np.load(file) as saved:
        labels = saved["label"].astype(np.int64) if label_set else np.repeat([0, 1], saved["sizes"])
    cell = {"repetition": int(repetition), "data": label_set, **target_of(settings["recipe"]["calibration"])}
    rows: list[Row] = []
    for _ in range(draws):
        if label_set:
            draw = CrowdDraw(pool, labels, int(settings["held_out"]), rng)
            rows += _on_crowd_labels(cell, draw, settings["audit_budget"])
        else:
            levels = {key: settings["recipe"]["data"]["init_args"][key] for key in ("m0", "m1")}
            scores = pool.draw(labels, rng=rng, **levels)
            rows += compare_rules(cell | levels, scores, labels, pool, new_seed(rng))
            rows += _peer_rows({**cell, "claim": "none"}, scores, labels, pool)
    return rows


def compare_peers(study: Path, draws: int, jobs: int = -1) -> pd.DataFrame:
    """Every method on the same draws, for each training of a finished `cifar10` or `cifar10n` study."""
    files = sorted(study.glob("runs/?????*.npz"))
    if not files:
        raise FileNotFoundError(
            f"{study} has no saved scores. Run `np-lightning replicate cifar10` into it first."
        )
    settings = saved_settings(study)
    shown = ["data", "claim"] if "label_sets" in settings else []
    tasks = (delayed(_one_training)(file, settings, draws) for file in files)
    trainings = Parallel(jobs, return_as="generator")(tasks)
    results = summarise_rows(
        pd.DataFrame([row for rows in progress(trainings, "peers", "trainings", len(files)) for row in rows])
    )
    return results[
        [*shown, "method", "violation_rate", "violation_rate_se", "type2", "type2_se", "repeats", "draws"]
    ]
