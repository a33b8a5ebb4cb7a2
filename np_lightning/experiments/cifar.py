"""The CIFAR-10 studies: train a CNN, then calibrate it many times on images that it never saw.

Each draw is made with replacement from a pool of unseen images, and true errors are measured on that
whole pool. So the pool is the population, and the draws are exactly independent samples from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import pandas as pd
from lightning.pytorch.plugins.environments import LightningEnvironment
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from np_lightning.experiments.rows import ADJUSTED_RULES, Row, Settings, refused_row, rule_row
from np_lightning.experiments.samples import hidden_classes, new_seed
from np_lightning.files import atomic_path
from np_lightning.runtime.compat import quieten_lightning
from np_lightning.stats.audits.choose import choose_audit
from np_lightning.stats.audits.planning import plan_audit
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.rules.interface import find_rule
from np_lightning.stats.sampling.split import Split, split_indices
from np_lightning.stats.settings import RuleName
from np_lightning.tables.reader import read_table
from np_lightning.vision.cifar10 import CIFAR10DataModule
from np_lightning.vision.cifar10_files import VEHICLES, load_cifar10
from np_lightning.vision.evaluation import scores_and_labels
from np_lightning.vision.model import ImageClassifier
from np_lightning.vision.splits import SplitImages


@dataclass(frozen=True)
class Pool:
    """The scores and true classes of unseen images."""

    scores: NDArray
    true: NDArray

    def errors(self, calibration: Calibration) -> dict[str, float]:
        return calibration.errors(self.scores, self.true)

    def save(self, path: str, **extra: Any) -> None:
        """Keep the scores, so that other methods can be tried on them without training again."""
        with atomic_path(path) as scratch:
            np.savez_compressed(
                scratch, score=self.scores.astype(np.float32), true=self.true.astype(np.int8), **extra
            )

    @classmethod
    def load(cls, path: str | Path) -> "Pool":
        with np.load(path) as saved:
            return cls(saved["score"].astype(float), saved["true"].astype(np.int64))

    def draw(self, labels: NDArray, m0: float, m1: float, rng: np.random.Generator) -> NDArray:
        """Scores for items with these labels, under class-conditional noise."""
        hidden, scores = hidden_classes(labels, m0, m1, rng), np.empty(len(labels))
        for true in (0, 1):
            scores[hidden == true] = rng.choice(self.scores[self.true == true], np.sum(hidden == true))
        return scores


class CrowdDraw:
    """Items of a pool, with the labels that the crowd gave them. Every rule gets the same seed."""

    def __init__(self, pool: Pool, given: NDArray, size: int, rng: np.random.Generator) -> None:
        drawn = rng.integers(len(given), size=size)
        self.scores, self.labels, self.true = pool.scores[drawn], given[drawn], pool.true[drawn]
        self.pool, self.seed = pool, new_seed(rng)

    def row(self, cell: Row, rule: RuleName, **arguments: Any) -> Row:
        return rule_row(cell, rule, self.scores, self.labels, self.pool.errors, **arguments)

    def audit_row(self, cell: Row, rule: RuleName, budget: int) -> Row:
        """The rule's outcome, once the labels that it asks for have been re-checked."""
        if not find_rule(rule).uses_weights:
            checked = choose_audit(self.labels, budget, rule, self.seed)
            return self.row(cell, rule, audit={at: self.true[at] for at in checked}, seed=self.seed)
        try:
            plan = plan_audit(self.scores, self.labels, budget, seed=self.seed, **target_of(cell))
        except CalibrationError:
            return refused_row(cell, rule)
        return self.row(cell, rule, audit=plan.answer(self.true[plan.positions]))


def target_of(source: Settings) -> Row:
    return {"alpha": source["alpha"], "delta": source["delta"]}


def _train_and_score(
    recipe: Settings, data: SplitImages, loaders: list[DataLoader], seed: int
) -> list[NDArray]:
    quieten_lightning()
    lightning.seed_everything(seed, verbose=False)
    model = ImageClassifier(**recipe["model"])
    trainer = lightning.Trainer(
        **recipe["trainer"],
        devices=1,
        # Under Slurm, Lightning would take array tasks for ranks and requeue them; each is a run of its own.
        plugins=[LightningEnvironment()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, datamodule=data)
    return [scores_and_labels(model, loader, trainer.strategy.root_device)[0] for loader in loaders]


def compare_rules(cell: Row, scores: NDArray, labels: NDArray, pool: Pool, seed: int) -> Iterator[Row]:
    for rule in ADJUSTED_RULES:
        yield rule_row(cell, rule, scores, labels, pool.errors, m0=cell["m0"], m1=cell["m1"], seed=seed)
    yield rule_row({**cell, "claim": "none"}, "original", scores, labels, pool.errors)


def corrupted(settings: Settings, rng: np.random.Generator) -> Iterator[Row]:
    """The paper's protocol, with a fresh split, corruption and CNN; then fresh draws of the same sizes."""
    recipe, seed = settings["recipe"], new_seed(rng)
    data = CIFAR10DataModule(settings["data"], seed=seed, **recipe["data"]["init_args"])
    data.setup("fit")
    held_scores, scores = _train_and_score(
        recipe, data, [data.calibration_dataloader(), data.test_dataloader()], seed
    )
    pool, labels = Pool(scores, data.labels[data.evaluation]), data.labels[data.split.held_out]
    pool.save(f"{settings['artifact']}.npz", sizes=np.bincount(labels))

    target = target_of(recipe["calibration"])
    cell = {"model": "cnn", "n": len(data.labels) - len(scores), "m0": data.m0, "m1": data.m1, **target}
    yield from compare_rules({**cell, "data": "own-split"}, held_scores, labels, pool, seed)
    for _ in range(settings["draws"]):
        fresh = pool.draw(labels, data.m0, data.m1, rng)
        yield from compare_rules({**cell, "data": "fresh-draws"}, fresh, labels, pool, new_seed(rng))


def crowd_labels_file(settings: Settings) -> Path:
    data, named = Path(settings["data"]), settings.get("labels")
    places = [Path(named)] if named else [data / "cifar10n.csv", data.resolve().parent / "cifar10n.csv"]
    for file in places:
        if file.is_file():
            return file
    raise FileNotFoundError(f"There is no table of CIFAR-10N labels at {places[0]}. Name it with --labels.")


def crowd_labelled(settings: Settings, rng: np.random.Generator) -> Iterator[Row]:
    """Every rule on CIFAR-10N (Wei et al., 2022), whose labels come from crowd workers."""
    cifar, recipe = load_cifar10(settings["data"]), settings["recipe"]
    table = read_table(crowd_labels_file(settings), ["path", *settings["label_sets"]], as_text=True)
    names = table.text("path")
    listed = pd.Index(cifar.names).get_indexer(names)
    if (listed < 0).any():
        raise table.fault("path", listed < 0, f"is not an image in {settings['data']}.")
    images, true = cifar.images[listed], cifar.true_labels[listed]

    for label_set in settings["label_sets"]:
        labels, seed = (~np.isin(table.labels(label_set), VEHICLES)).astype(np.int64), new_seed(rng)
        unseen, train = split_indices(labels, held_out=settings["train_share"], seed=seed)
        data = SplitImages(batch_size=128, seed=seed)
        data.adopt(images, labels, names, Split(train, unseen))
        given, file = labels[unseen], f"{settings['artifact']}-{label_set}.npz"
        if not Path(file).exists():  # or else a killed repetition has trained this one already
            [scores] = _train_and_score(recipe, data, [data.calibration_dataloader()], seed)
            Pool(scores, true[unseen]).save(file, label=given.astype(np.int8))
        pool = Pool.load(file)
        # The cell shows the whole label set's levels; the rules are told the pool's own, which are the truth.
        m0, m1 = (round(float(np.mean(true[labels == label] == 0)), 3) for label in (0, 1))
        cell = {"data": label_set, "model": "cnn", "n": settings["held_out"], "m0": m0, "m1": m1}
        cell |= target_of(recipe["calibration"])
        yield from _rules_on_crowd_labels(settings, cell, pool, given, rng)


def _rules_on_crowd_labels(
    settings: Settings, cell: Row, pool: Pool, given: NDArray, rng: np.random.Generator
) -> Iterator[Row]:
    m0, m1 = (float(np.mean(pool.true[given == label] == 0)) for label in (0, 1))
    from_audit: list[RuleName] = ["audited", "weighted"] if "other_budgets" in settings else ["audited"]
    other_budgets = [budget for budget in settings.get("other_budgets", ()) if budget < cell["n"]]
    for number in range(settings["draws"]):
        draw = CrowdDraw(pool, given, cell["n"], rng)
        yield draw.row({**cell, "claim": "none"}, "original")
        for rule in ADJUSTED_RULES:
            yield draw.row(cell, rule, m0=m0, m1=m1, seed=draw.seed)
        for rule in (*ADJUSTED_RULES, *from_audit):
            yield draw.audit_row({**cell, "claim": "audit"}, rule, settings["audit_budget"])
        if number % 3 == 0:
            for budget, rule in product(other_budgets, from_audit):
                yield draw.audit_row({**cell, "claim": f"audit-{budget}"}, rule, budget)
