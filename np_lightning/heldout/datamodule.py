"""Split one data set into a training part and a held-out part, as the paper does, in a data module.

A `Splitter` holds all that decides the split. It is kept, so that a checkpoint's split can be drawn again
and recognised by the digest of its training side. Copies are items with the same input; the first of them
is their original.
"""

from collections.abc import Callable, Sequence, Sized
from typing import Any, cast

import lightning
import numpy as np
from numpy.typing import NDArray
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from np_lightning.heldout.contents import labels_and_originals
from np_lightning.runtime.randomness import same_random_state
from np_lightning.stats.inputs.arrays import keys_at
from np_lightning.stats.inputs.types import Keys, LabelsLike, OneOrMoreLabels
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.problem.rates import Rates
from np_lightning.stats.sampling.split import PAPER_SHARES, Split
from np_lightning.stats.sampling.split_copies import (
    Splitter,
    copies_matter,
    found_copies,
    split_digest,
)
from np_lightning.stats.settings import SplitMethod, notices_default_protected


class SplitPart(Subset):
    """One side of a split, whose inputs may pass through a transform.

    The held-out side tells a calibration how the split was made. Of the `groups`, `subgroups` and `labels`
    of all items it keeps its own. The `sampling_rates` go by those labels.

    Attributes:
        split_by: This side's labels, as the split saw them.
        notes: Warnings about the split, which the calibration repeats.
        training_part: The other side, which follows when the held-out one takes another split.
    """

    split_method: SplitMethod | None = "stratified"
    splitter: Splitter | None = None
    split: Split | None = None
    training_part: "SplitPart | None" = None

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
        splitter: Splitter | None = None,
    ) -> None:
        super().__init__(dataset, indices)
        self.transform = transform
        self.protected = protected
        self.notes = notes
        self.splitter = splitter
        self.held_out_shares = held_out_shares
        self.sampling_rates = sampling_rates
        self.split_method = "stratified" if sampling_rates else None
        self._keys = [None if keys is None else to_numpy(keys) for keys in (groups, subgroups, labels)]
        self._take(indices)

    def _take(self, indices: Sequence[int]) -> None:
        """Make these the part's items, with their groups, subgroups and labels."""
        self.indices = indices
        positions = np.asarray(indices, dtype=np.int64)
        all_groups, all_subgroups, all_labels = self._keys
        self.groups = keys_at(all_groups, positions)
        self.subgroups = keys_at(all_subgroups, positions)
        self.split_by = keys_at(all_labels, positions)

    def hold_out(self, split: Split) -> "SplitPart":
        """Become the held-out side of `split`, in any loader that has this part already."""
        self._take(split.held_out.tolist())
        self.split = split
        if self.training_part is not None:
            self.training_part.indices = split.train.tolist()
        self.held_out_shares = split.shares
        self.sampling_rates = split.sampling_rates
        self.split_method = split.method
        return self

    def __getitem__(self, index: Any) -> Any:
        item = self.dataset[self.indices[index]]
        if self.transform is None:
            return item
        if isinstance(item, tuple | list):
            return (self.transform(item[0]), *item[1:])
        return self.transform(item)

    def __getitems__(self, indices: list[int]) -> list[Any]:
        """Read a batch item by item, since `Subset`'s own method would pass over the transform."""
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
        split_method: As there, but groups go by `"random"` by default. A checkpoint keeps the split that it
            was trained on, whatever this says.
        subgroups: A key per item, which the calibration takes over for the held-out ones.
        find_copies: Keep an item's copies to one side, and hold out only one of them.
        loader_options: Passed to both `DataLoader`s, such as `num_workers`.

    Attributes:
        split: The positions in `dataset` of the training and the held-out items.
        held_out_labels: In the order that an audit's positions refer to; give them to `choose_audit`.
        held_out_groups, sampling_rates: For `plan_audit`. A calibration finds them by itself.

    Raises:
        CalibrationError: If the labels cannot be read, or a checkpoint was trained on another split.

    Examples:
        >>> import torch
        >>> dataset = torch.utils.data.TensorDataset(torch.randn(600, 3), torch.arange(600) % 2)
        >>> data = HeldOutDataModule(dataset)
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
        split_method: SplitMethod | None = None,
        **loader_options: Any,
    ) -> None:
        super().__init__()
        _check_dataset(dataset, labels)
        with same_random_state():
            labels, originals = labels_and_originals(dataset, labels, subgroups, find_copies)
        has_copies = copies_matter(originals, labels, subgroups)
        splitter = Splitter(labels, originals, has_copies, protected, held_out, groups, seed, split_method)
        if not _can_split_by(labels):
            _require_one_share(held_out)
            splitter = splitter.blind_to_labels()
        notes = list(found_copies(originals, labels)) if has_copies else []

        self._labels = labels
        # Both parts are empty until they adopt a split.
        self.train_set = SplitPart(dataset, [], train_transform)
        self.held_out_set = SplitPart(
            dataset,
            [],
            eval_transform,
            protected=protected,
            groups=groups,
            notes=notes,
            subgroups=subgroups,
            labels=labels,
            splitter=splitter,
        )
        self.held_out_set.training_part = self.train_set
        self._adopt(splitter.split())
        self.batch_size = batch_size
        self.loader_options = loader_options

    def _adopt(self, split: Split) -> None:
        """Set both parts, and the attributes that describe them, to `split`."""
        self.split = split
        self.held_out_labels = self._labels[split.held_out]
        self.held_out_set.hold_out(split)
        self.held_out_groups = self.held_out_set.groups
        self.sampling_rates = split.sampling_rates

    def train_dataloader(self) -> DataLoader:
        return training_loader(self.train_set, self.batch_size, **self.loader_options)

    def calibration_dataloader(self) -> DataLoader:
        """Load every held-out item, in order."""
        options: dict[str, Any] = self.loader_options | {"shuffle": False, "drop_last": False}
        return DataLoader(self.held_out_set, batch_size=self.batch_size, **options)

    def state_dict(self) -> dict[str, Any]:
        """Give checkpoints a digest of the training side."""
        split = self.held_out_set.split or self.split  # a checkpoint may have restored the part's
        return {"split": split_digest(split.train)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go back to the split that a checkpoint was trained on, or refuse if it cannot be drawn again."""
        splitter = self.held_out_set.splitter
        if state_dict != self.state_dict() and splitter is not None:
            trained_split = splitter.as_trained(state_dict["split"])
            if trained_split is not None:
                self._adopt(trained_split)
        require_same_split(state_dict, self.state_dict(), self.trainer)


def _check_dataset(dataset: Dataset, labels: LabelsLike | None) -> None:
    """Refuse a stream, and labels that are not one per item."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        raise CalibrationError(
            "HeldOutDataModule needs a map-style data set. Split a stream yourself.", code="bad-setting"
        )
    if labels is None:
        return
    n_labels = len(cast(Sized, labels))
    if n_labels != len(dataset):
        raise CalibrationError(
            f"There are {n_labels} labels for {len(dataset)} items. Give one per item.",
            code="length-mismatch",
        )


def _can_split_by(labels: NDArray) -> bool:
    """Tell whether each item has one label, and there is more than one class."""
    if labels.size > len(labels):  # several heads, or masks
        return False
    return not np.all(labels == labels[:1])


def _require_one_share(held_out: float | tuple[float, float]) -> None:
    """Refuse a pair of shares, unless it is the default, which the user did not choose."""
    if held_out != PAPER_SHARES and np.ndim(held_out) > 0:
        raise CalibrationError(
            "With several heads, masks or a single class, held_out must be one share, such as 0.3.",
            code="conflicting-settings",
        )


def training_loader(items: Subset, batch_size: int, **options: Any) -> DataLoader:
    """Make a shuffling loader that drops a last batch of one item, on which batch norm cannot train."""
    ends_in_lone_item = len(items) % batch_size == 1 and len(items) > 1
    options = {"shuffle": True, "drop_last": ends_in_lone_item} | options
    return DataLoader(items, batch_size=batch_size, **options)


def require_same_split(
    saved: dict[str, Any], current: dict[str, Any], trainer: lightning.Trainer | None
) -> None:
    """Refuse to resume or recalibrate on another split, whose held-out items may have been trained on.

    Args:
        saved, current: A data module's state dicts: in the checkpoint, and now.
    """
    only_evaluating = trainer is not None and trainer.state.fn in ("validate", "test", "predict")
    if saved["split"] != current["split"] and not only_evaluating:
        raise CalibrationError(
            "The checkpoint was trained on another split, so these held-out items may have been trained "
            "on. Use the same data, labels, shares and seed as in training, or calibrate on new items.",
            code="trained-on-held-out",
        )
