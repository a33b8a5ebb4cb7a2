"""The paper's split of one data set, as a data module."""

import hashlib
from collections.abc import Callable, Sequence, Sized
from typing import Any, cast

import lightning
import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from np_lightning.heldout.contents import labels_and_originals
from np_lightning.runtime.randomness import same_random_state
from np_lightning.stats.inputs.arrays import as_labels, key_indices, to_numpy
from np_lightning.stats.inputs.types import Keys, LabelsLike, OneOrMoreLabels
from np_lightning.stats.maths.seeds import generator
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.rates import Rates
from np_lightning.stats.sampling.split import PAPER_SHARES, Split, split_indices
from np_lightning.stats.sampling.split_copies import (
    apart_from_training,
    classes_at_stake,
    found_copies,
    labelled_protected,
    split_apart_from_copies,
)
from np_lightning.stats.settings import notices_default_protected


class SplitPart(Subset):
    """One side of a split, whose inputs may pass through a transform.

    `held_out_shares` and `protected` let a calibration see whether the split suits it, and `groups` and
    `sampling_rates` let it allow for how the split was made. Those rates go by the `labels`.
    """

    def __init__(
        self,
        dataset: Dataset,
        indices: Sequence[int],
        transform: Callable | None = None,
        held_out_shares: Any = None,
        protected: Any = 0,
        groups: Any = None,
        sampling_rates: Rates | None = None,
        notes: Sequence[Diagnostic | str] = (),
        subgroups: Any = None,
        labels: Any = None,
    ) -> None:
        super().__init__(dataset, indices)
        self.groups, self.subgroups, self.split_by = (
            None if keys is None else to_numpy(keys)[np.asarray(indices)]
            for keys in (groups, subgroups, labels)
        )
        self.sampling_rates, self.notes = sampling_rates, notes
        self.transform, self.held_out_shares = transform, held_out_shares
        self.protected = protected

    def __getitem__(self, index: Any) -> Any:
        item = self.dataset[self.indices[index]]
        if self.transform is None:
            return item
        return (
            (self.transform(item[0]), *item[1:]) if isinstance(item, tuple | list) else self.transform(item)
        )

    def __getitems__(self, indices: list[int]) -> list[Any]:
        return [self[index] for index in indices]


class HeldOutDataModule(lightning.LightningDataModule):
    """Split a map-style data set into a training part and a held-out part for calibration.

    Args:
        dataset: Without augmentation; pass that as `train_transform`.
        labels: One per item, by default read from the data set. With several heads, masks or a single
            class, half of the items, or the one share in `held_out`, are held out whatever their labels.
        train_transform: Applied to the input of training items (to the whole item, if it is not a tuple).
        eval_transform: The same for held-out items: the preprocessing that serving will use.
        protected, held_out, groups, seed: As in `split_indices`.
        subgroups: A key per item, which the calibration takes over for the held-out ones.
        find_copies: Keep an item's copies to one side, and hold out only one of them.
        loader_options: Passed to both `DataLoader`s, such as `num_workers`.

    Attributes:
        split: The positions in `dataset` of the training and the held-out items.
        held_out_labels: In the order that an audit's positions refer to; give them to `choose_audit`.
        held_out_groups, sampling_rates: For `plan_audit`. A calibration finds them by itself.

    >>> import torch
    >>> data = HeldOutDataModule(torch.utils.data.TensorDataset(torch.randn(600, 3), torch.arange(600) % 2))
    >>> len(data.train_dataloader().dataset), len(data.calibration_dataloader().dataset)
    (250, 350)
    """

    @notices_default_protected
    def __init__(
        self,
        dataset: Dataset,
        *,
        batch_size: int = 64,
        labels: LabelsLike | None = None,
        train_transform: Callable | None = None,
        eval_transform: Callable | None = None,
        protected: OneOrMoreLabels = 0,
        held_out: float | tuple[float, float] = PAPER_SHARES,
        groups: Keys | None = None,
        seed: int = 0,
        subgroups: Keys | None = None,
        find_copies: bool = True,
        **loader_options: Any,
    ) -> None:
        super().__init__()
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise CalibrationError("HeldOutDataModule needs a map-style data set. Split a stream yourself.")
        if labels is not None and len(cast(Sized, labels)) != len(dataset):
            raise CalibrationError(
                f"There are {len(cast(Sized, labels))} labels for {len(dataset)} items. Give one per item."
            )
        with same_random_state():
            labels, self._originals = labels_and_originals(dataset, labels, subgroups, find_copies)
        options: dict[str, Any] = {
            "protected": protected,
            "held_out": held_out,
            "groups": groups,
            "seed": seed,
        }
        self._labels, self._split_options, self._subgroups = labels, options, subgroups
        self._dataset, self._transforms = dataset, (train_transform, eval_transform)
        self._strata, self._protected = labels, protected
        if labels.size > len(labels) or np.all(labels == labels[:1]):
            if held_out != PAPER_SHARES and np.ndim(held_out):
                raise CalibrationError(
                    "With several heads, masks or a single class, held_out must be one share, such as 0.3."
                )
            options |= {"protected": 0, "held_out": 0.5 if np.ndim(held_out) else held_out}
            # The split wants two classes. These say nothing of any label, and are alike for a group or copy.
            units = self._originals if groups is None else key_indices(groups, len(dataset), "groups")[0]
            self._strata = generator(seed, "heads").permutation(len(dataset))[units] % 2
        at_stake = classes_at_stake(labels, subgroups)
        split, has_copies = split_apart_from_copies(
            self._strata, self._originals, at_stake=at_stake, **options
        )
        if self._strata is not labels:
            split.sampling_rates = None
        self._adopt(split, list(found_copies(self._originals, labels)) if has_copies else [])
        self.batch_size, self.loader_options = batch_size, loader_options

    def _adopt(self, split: Split, notes: Sequence[Diagnostic | str]) -> None:
        options, self.split, self.held_out_labels = self._split_options, split, self._labels[split.held_out]
        self.train_set = SplitPart(self._dataset, split.train.tolist(), self._transforms[0])
        self.held_out_set = SplitPart(
            self._dataset,
            split.held_out.tolist(),
            self._transforms[1],
            held_out_shares=options["held_out"],
            protected=self._protected,
            groups=options["groups"],
            sampling_rates=split.sampling_rates,
            notes=notes,
            subgroups=self._subgroups,
            labels=self._labels,
        )
        self.held_out_groups, self.sampling_rates = self.held_out_set.groups, split.sampling_rates

    def train_dataloader(self) -> DataLoader:
        return training_loader(self.train_set, self.batch_size, **self.loader_options)

    def calibration_dataloader(self) -> DataLoader:
        options: dict[str, Any] = self.loader_options | {"shuffle": False, "drop_last": False}
        return DataLoader(self.held_out_set, batch_size=self.batch_size, **options)

    def state_dict(self) -> dict[str, Any]:
        return {"split": split_digest(self.split.train)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.held_out_set.notes and state_dict != self.state_dict():
            # It may have been trained on a split that took no notice of copies.
            plain = split_indices(self._strata, **self._split_options)
            if state_dict["split"] == split_digest(plain.train):
                is_protected = labelled_protected(as_labels(self._strata), self._split_options["protected"])
                self._adopt(
                    apart_from_training(plain, self._originals, is_protected), self.held_out_set.notes
                )
        require_same_split(state_dict, self.state_dict(), self.trainer)


def training_loader(items: Subset, batch_size: int, **options: Any) -> DataLoader:
    lone_item = len(items) % batch_size == 1 and len(items) > 1  # batch norm cannot train on a batch of one
    options = {"shuffle": True, "drop_last": lone_item} | options
    return DataLoader(items, batch_size=batch_size, **options)


def split_digest(train_items: Any) -> str:
    return hashlib.sha256("\n".join(map(str, train_items)).encode(errors="backslashreplace")).hexdigest()


def require_same_split(
    saved: dict[str, Any], current: dict[str, Any], trainer: lightning.Trainer | None
) -> None:
    """Refuse to resume or recalibrate on another split, whose held-out items may have been trained on."""
    only_evaluating = trainer is not None and trainer.state.fn in ("validate", "test", "predict")
    if saved["split"] != current["split"] and not only_evaluating:
        raise CalibrationError(
            "The checkpoint was trained on another split, so these held-out items may have been trained "
            "on. Use the same data, labels, shares and seed as in training, or calibrate on new items."
        )
