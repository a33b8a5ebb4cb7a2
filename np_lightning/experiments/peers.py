"""Other ways to pick a threshold, tried on the scores that a CIFAR-10 study saved.

nproc, MAPIE and cleanlab are not dependencies; each takes part if it is installed.
"""

import json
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
from tqdm.auto import tqdm

from np_lightning.experiments.cifar import Pool, audit_row, compare_rules, weighted_row
from np_lightning.experiments.results import summarise_rows
from np_lightning.experiments.rows import Row, Settings, outcome_row
from np_lightning.experiments.runner import SETTINGS_FILE
from np_lightning.experiments.samples import new_seed
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.plan import plan_audit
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


def _one_training(file: Path, cell: Row, draws: int) -> list[Row]:
    with np.load(file) as saved:
        pool, labels = Pool(saved["score"].astype(float), saved["true"]), np.repeat([0, 1], saved["sizes"])
    rng = generator(int(file.stem), "peers")
    rows: list[Row] = []
    for _ in range(draws):
        scores = pool.draw(labels, cell["m0"], cell["m1"], rng)
        rows += compare_rules(cell, scores, labels, pool, new_seed(rng))
        rows += _peer_rows({**cell, "claim": "none"}, scores, labels, pool)
    return [{**row, "repetition": int(file.stem)} for row in rows]


def _peer_rows(cell: Row, scores: NDArray, labels: NDArray, pool: Pool) -> Iterator[Row]:
    for name, peer in installed_peers().items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            released = pool.scores > peer(scores, labels, cell["alpha"], cell["delta"])
        errors = {"type1": released[pool.true == 0].mean(), "type2": 1 - released[pool.true == 1].mean()}
        yield outcome_row(cell, name, errors)


def _one_crowd_training(file: Path, settings: Settings, draws: int) -> list[Row]:
    """The peers get the very labels that our rules had re-checked, in the form that each audit allows."""
    repetition, label_set = file.stem.split("-", 1)
    with np.load(file) as saved:
        pool, given = Pool(saved["score"].astype(float), saved["true"]), saved["label"].astype(np.int64)
    target = {key: settings["recipe"]["calibration"][key] for key in ("alpha", "delta")}
    cell, budget, rng = (
        {**target, "data": label_set},
        settings["audit_budget"],
        generator(int(repetition), "peers"),
    )
    rows: list[Row] = []
    for _ in range(draws):
        drawn, seed = rng.integers(len(given), size=int(settings["held_out"])), new_seed(rng)
        scores, labels, true = pool.scores[drawn], given[drawn], pool.true[drawn]
        uniform, aimed = ({**cell, "claim": f"{kind} audit"} for kind in ("uniform", "aimed"))
        checked = choose_audit(labels, budget, "audited", seed)
        rows.append(audit_row(uniform, "audited", pool, given, drawn, budget, seed))
        rows += _peer_rows(uniform, scores[checked], true[checked], pool)
        # An aimed audit is no plain sample, so a peer can only have its corrections among all the labels.
        corrected, checked = labels.copy(), plan_audit(scores, labels, budget, seed=seed, **target).positions
        corrected[checked] = true[checked]
        rows.append(weighted_row(aimed, pool, given, drawn, budget, seed))
        rows += _peer_rows(aimed, scores, corrected, pool)
    return [{**row, "repetition": int(repetition)} for row in rows]


def compare_peers(study: Path, draws: int, jobs: int = -1) -> pd.DataFrame:
    """Every method on the same draws, for each training of a finished `cifar10` or `cifar10n` study."""
    files = sorted(study.glob("runs/?????*.npz"))
    if not files:
        raise FileNotFoundError(
            f"{study} has no saved scores. Run `np-lightning replicate cifar10` into it first."
        )
    settings = json.loads((study / SETTINGS_FILE).read_text(encoding="utf-8"))
    if "label_sets" in settings:
        task, shown = partial(_one_crowd_training, settings=settings, draws=draws), ["data", "claim"]
    else:
        cell = {key: settings["recipe"]["calibration"][key] for key in ("alpha", "delta")}
        cell |= {key: settings["recipe"]["data"]["init_args"][key] for key in ("m0", "m1")}
        task, shown = partial(_one_training, cell=cell, draws=draws), []
    trainings = Parallel(jobs, return_as="generator")(delayed(task)(file) for file in files)
    results = summarise_rows(
        pd.DataFrame([row for rows in tqdm(trainings, "peers", len(files)) for row in rows])
    )
    return results[
        [*shown, "method", "violation_rate", "violation_rate_se", "type2", "type2_se", "repeats", "draws"]
    ]
