"""Find the held-out data of a run, and check that training kept its hands off it."""

from dataclasses import dataclass
from typing import Any

from np_lightning.stats.errors import CalibrationError
from np_lightning.training.compat import classes, given_loaders
from np_lightning.training.drift import random_items, redrawn_split, subset_identity
from np_lightning.training.overlap import Items, count_repeats, count_shared, each_loader, visible_items
from np_lightning.training.ranks import Ranks
from np_lightning.training.sampling import held_out_indices


@dataclass(frozen=True)
class HeldOut:
    loader: Any
    warnings: tuple[str, ...] = ()


def only_loader(loaders: Any) -> Any:
    found = each_loader(loaders)
    if not found:
        raise CalibrationError(
            "There is no held-out data to calibrate on. Pass dataloader=..., define calibration_dataloader() "
            "on the data module or the model, or give a validation loader. np_lightning.HeldOutDataModule "
            "splits one data set for you."
        )
    if len(found) > 1:
        raise CalibrationError(
            f"There are {len(found)} loaders to calibrate on. Choose one with dataloader=...."
        )
    return found[0]


def dedicated_loader(*owners: Any) -> Any:
    """What the first `calibration_dataloader()` among `owners` gives, or None."""
    return next(
        (owner.calibration_dataloader() for owner in owners if hasattr(owner, "calibration_dataloader")), None
    )


def _require_distinct(items: Items, ranks: Ranks) -> None:
    repeats = max(ranks.gather(lambda: count_repeats(items)))
    if repeats:
        raise CalibrationError(
            f"{repeats} held-out items are repeats of others, as after oversampling, which voids the "
            "promise. Hold out each item once."
        )


def _require_unseen(items: Items, training: Any, ranks: Ranks) -> None:
    if any(ranks.gather(lambda: count_shared(items, visible_items(training)))):
        raise CalibrationError(
            "Some held-out items are also in the training loader. A model scores its training items too "
            "well, which voids the promise. Split the data first, for example with "
            "np_lightning.split_indices."
        )


def _require_same_subset(loader: Any, ranks: Ranks) -> None:
    subsets = ranks.gather(lambda: subset_identity(loader))
    if any(subset != subsets[0] for subset in subsets):
        raise CalibrationError(
            "The processes hold out different items, so each trains on the others' held-out data. Seed the "
            "split, as in random_split(..., generator=...)."
        )


def check_held_out(
    loader: Any, training: Any, earlier_subset: list[Any] | None, ranks: Ranks
) -> tuple[Items, list[str]]:
    """Refuse a loader that voids the promise; else give its items, and warnings about them."""
    indices = held_out_indices(loader, ranks)
    items = visible_items(loader, indices)
    _require_distinct(items, ranks)
    _require_unseen(items, training, ranks)
    _require_same_subset(loader, ranks)
    notes = ranks.on_first(lambda: random_items(loader, indices) + redrawn_split(earlier_subset, loader))
    return items, notes


def find_held_out(
    trainer: Any, dataloader: Any, ranks: Ranks, earlier_subset: list[Any] | None = None
) -> HeldOut:
    """The loader to calibrate on; an error if there is none or if training can be seen to share its items."""

    # Loaders stay on their own rank; only a failure travels.
    found: dict[str, Any] = {}

    def look() -> None:
        given = (
            dataloader
            if dataloader is not None
            else dedicated_loader(trainer.datamodule, trainer.lightning_module)
        )
        found["validation"] = (
            given_loaders(trainer, "validate") if given is None or _choosers(trainer) else None
        )
        found["loader"] = only_loader(found["validation"] if given is None else given)

    ranks.gather(look)
    loader, validation = found["loader"], found["validation"]
    items, notes = check_held_out(loader, trainer.train_dataloader, earlier_subset, ranks)
    validates = any(loader is other for other in each_loader(validation)) or count_shared(
        items, visible_items(validation)
    )
    if validates and _choosers(trainer):
        notes.append(
            "The held-out data is also the validation data that chose the model "
            f"({', '.join(_choosers(trainer))}), so the type I error may be higher than promised. Hold out "
            "separate items, through calibration_dataloader() or dataloader=...."
        )
    return HeldOut(loader, tuple(notes))


def _choosers(trainer: Any) -> list[str]:
    """What picks or steers the model by a metric that may come from validation."""
    watching = classes("callbacks", "EarlyStopping", "ModelCheckpoint")
    watchers = [(type(c).__name__, c.monitor) for c in trainer.callbacks if isinstance(c, watching)]
    watchers += [
        ("a plateau scheduler", c.monitor or "any")
        for c in trainer.lr_scheduler_configs
        if c.reduce_on_plateau
    ]
    return sorted(
        {name for name, metric in watchers if metric and not metric.startswith(("train", "step", "epoch"))}
    )
