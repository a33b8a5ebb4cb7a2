"""Other ways to pick a threshold, tried on the scores that a CIFAR-10 study saved.

nproc, MAPIE and cleanlab are not dependencies; each takes part if it is installed.
"""

import json
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import NDArray
from scipy.special import expit, logit
from tqdm.auto import tqdm

from np_lightning.experiments.cifar import Pool, compare_rules
from np_lightning.experiments.results import summarise_rows
from np_lightning.experiments.rows import CELL, Row
from np_lightning.experiments.runner import SETTINGS_FILE
from np_lightning.experiments.samples import new_seed
from np_lightning.stats.calibrate import calibrate
from np_lightning.stats.seeds import generator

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


def _one_training(file: Path, cell: Row, draws: int) -> list[Row]:
    with np.load(file) as saved:
        pool, labels = Pool(saved["score"].astype(float), saved["true"]), np.repeat([0, 1], saved["sizes"])
    rng = generator(int(file.stem), "peers")
    rows: list[Row] = []
    for _ in range(draws):
        scores = pool.draw(labels, cell["m0"], cell["m1"], rng)
        rows += compare_rules(cell, scores, labels, pool, new_seed(rng))
        for name, peer in installed_peers().items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                released = pool.scores > peer(scores, labels, cell["alpha"], cell["delta"])
            errors = {"type1": released[pool.true == 0].mean(), "type2": 1 - released[pool.true == 1].mean()}
            rows.append({**CELL, **cell, "claim": "none", "method": name, **errors, "warned": 0.0})
    return [{**row, "repetition": int(file.stem)} for row in rows]


def compare_peers(study: Path, draws: int, jobs: int = -1) -> pd.DataFrame:
    """Every method on the same draws, for each training of a finished `cifar10` study."""
    files = sorted(study.glob("runs/?????.npz"))
    if not files:
        raise FileNotFoundError(
            f"{study} has no saved scores. Run `np-lightning replicate cifar10` into it first."
        )
    recipe = json.loads((study / SETTINGS_FILE).read_text(encoding="utf-8"))["recipe"]
    cell = {key: recipe["calibration"][key] for key in ("alpha", "delta")}
    cell |= {key: recipe["data"]["init_args"][key] for key in ("m0", "m1")}
    trainings = Parallel(jobs, return_as="generator")(
        delayed(_one_training)(file, cell, draws) for file in files
    )
    results = summarise_rows(
        pd.DataFrame([row for rows in tqdm(trainings, "peers", len(files)) for row in rows])
    )
    return results[["method", "violation_rate", "violation_rate_se", "type2", "type2_se", "repeats", "draws"]]
