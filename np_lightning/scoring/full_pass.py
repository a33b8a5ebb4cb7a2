"""Score every held-out item once, and put the ranks' shares together."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

from np_lightning.runtime.context import RunContext
from np_lightning.runtime.randomness import same_random_state
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import fields_of, is_positional, read_field, tensors_in
from np_lightning.scoring.first_batch import FirstBatch, read_first_batch, rows_of
from np_lightning.scoring.masks import is_mask, order_statistics
from np_lightning.scoring.modes import evaluating
from np_lightning.scoring.options import ScoringOptions
from np_lightning.scoring.outputs import to_scores
from np_lightning.stats.inputs.arrays import as_labels, to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import Label
from np_lightning.stats.records.scoring import FieldKey

Protected = tuple[Label, ...]
Key = TypeVar("Key")


@dataclass(frozen=True)
class RankBatches:
    """What one rank reads: its share of the items if they are `shared_out`, or else a whole stream.

    `n_items` is how many items the batches hold, if that is known.
    """

    batches: Iterable[Any]
    shared_out: bool = False
    n_items: int | None = None


@dataclass(frozen=True)
class ScoredItems:
    """Every item, in data set order.

    Attributes:
        scores: For each choice of protected labels, since with many classes the score depends on it.
        columns: The width of the model's output, if that is more than one.
        spare_fields: A tuple's further fields that hold one number per item, and so might be labels.
        keys: The `ScoringOptions.key_fields`.
        pixels: With masks, the `counts` of `MaskScores`. Then `scores` are its `edges`, and `labels` the
            classes.
        surplus: Whether there are more scores than items.
        first: This rank's first batch, if it had any.
    """

    scores: dict[Protected, NDArray]
    labels: NDArray
    columns: int | None
    spare_fields: dict[FieldKey, NDArray]
    keys: dict[str, NDArray]
    pixels: dict[Protected, NDArray] | None
    surplus: bool
    diagnostics: tuple[Diagnostic, ...] = ()
    first: FirstBatch | None = None


class _Column:
    """One growing tensor, on the values' device, filled without waiting for that device.

    A list of small tensors would pin each batch's shared memory and fragment the heap.
    """

    def __init__(self) -> None:
        self.values: Tensor | None = None
        self.length = 0
        self.host_parts: list[NDArray] = []

    def append(self, part: Tensor | NDArray) -> None:
        if not isinstance(part, Tensor):
            self.host_parts.append(part)
            return
        part = part.as_subclass(Tensor)
        end = self.length + len(part)
        values = part.new_empty((0, *part.shape[1:])) if self.values is None else self.values
        dtype = torch.promote_types(values.dtype, part.dtype)
        if end > len(values) or dtype != values.dtype:
            values, old = part.new_empty((2 * end, *part.shape[1:]), dtype=dtype), values
            values[: self.length] = old[: self.length]
        values[self.length : end] = part
        self.values, self.length = values, end

    def to_host(self) -> NDArray:
        if self.values is None:
            return np.concatenate(self.host_parts or [np.zeros(0)])
        return to_numpy(self.values[: self.length])


@dataclass(frozen=True)
class FullPass:
    """One pass over the held-out data.

    Attributes:
        settled: Whether the scorer's call is known to be the right one.
        dry_run: Read every label, but run the model as little as possible.
    """

    scorer: BatchScorer
    options: ScoringOptions
    protected: Sequence[Protected]
    settled: bool = False
    dry_run: bool = False

    def run(self, own: RankBatches, context: RunContext) -> ScoredItems:
        """The same items on every rank."""
        title = "Checking held-out data" if self.dry_run else "Calibrating"
        hidden = not context.progress or context.ranks.rank > 0
        with (
            same_random_state(),
            evaluating(self.scorer.module, context.trainer),
            torch.no_grad(),
            tqdm(own.batches, title, leave=False, disable=hidden) as batches,
        ):
            part = context.ranks.on_each(lambda: self._score(batches, own.n_items))
        shares = context.ranks.gather(lambda: part and replace(part, first=None))
        whole = self._join([share for share in shares if share is not None], own.shared_out)
        return replace(
            whole,
            labels=whole.labels if self.options.ignore or self.options.heads else as_labels(whole.labels),
            first=part.first if part else None,
        )

    def _score(self, batches: Iterable[Any], n_items: int | None) -> ScoredItems | None:
        scores, pixels = ({protected: _Column() for protected in self.protected} for _ in range(2))
        spare, keys = defaultdict[FieldKey, _Column](_Column), defaultdict[str, _Column](_Column)
        labels, first = _Column(), None
        for raw in batches:
            if first is None:
                first, batch = read_first_batch(self.scorer, self.options, raw, self.settled)
                batch_labels, logits = first.labels, first.logits
                key_sources = self.options.key_sources(batch)
            else:
                if not self.dry_run:
                    first.sample.add(raw)
                batch = self.scorer.prepare(raw)
                batch_labels, logits = self._read(batch, first)
            for name, source in key_sources.items():
                found = read_field(batch, source)
                keys[name].append(found.reshape(-1) if isinstance(found, Tensor) else np.ravel(found))
            if isinstance(batch_labels, Tensor) and is_mask(batch_labels):
                labels.append(batch_labels.as_subclass(Tensor).unique())
                for protected in self.protected:
                    # A dry run needs only the counts.
                    by_pixel = (
                        torch.zeros(batch_labels.shape) if logits is None else to_scores(logits, protected)
                    )
                    edges, counts = order_statistics(by_pixel, batch_labels, protected, self.options.ignore)
                    scores[protected].append(edges)
                    pixels[protected].append(counts)
                continue
            labels.append(batch_labels)
            for protected, column in scores.items() if logits is not None else ():
                column.append(to_scores(logits, protected))
            for key, values in _spare_fields(batch, first, len(batch_labels)).items():
                spare[key].append(values)
        if first is None:
            return None
        width, all_labels = first.logits.shape[1], labels.to_host()
        surplus = len(first.labels) > _stream_items(first) if n_items is None else len(all_labels) > n_items
        return ScoredItems(
            scores=_to_host(scores),
            labels=all_labels,
            columns=width if width > 1 else None,
            spare_fields=_to_host(spare),
            keys=_to_host(keys),
            pixels=_to_host(pixels) if is_mask(first.labels) else None,
            surplus=surplus,
            first=first,
        )

    def _read(self, batch: Any, first: FirstBatch) -> tuple[Tensor | NDArray, Any]:
        if first.label_source is None:
            output, labels = self.scorer.run(batch)
            labels = self.options.labels_in(labels)
        else:
            labels = self.options.labels_in(read_field(batch, first.label_source))
            if self.dry_run:
                return labels, None
            output = self.scorer.run(batch)[0]
        return labels, rows_of(output, labels)

    def _join(self, parts: list[ScoredItems], shared_out: bool) -> ScoredItems:
        if not parts:
            raise CalibrationError(
                "The held-out loader gave no items. Check that it is not empty or used up."
            )
        first = parts[0]
        if shared_out and len(parts) > 1:
            return replace(
                first,
                scores=_joined([part.scores for part in parts]),
                labels=np.concatenate([part.labels for part in parts]),
                spare_fields=_joined([part.spare_fields for part in parts]),
                keys=_joined([part.keys for part in parts]),
                pixels=first.pixels and _joined([part.pixels or {} for part in parts]),
            )
        if self.dry_run or all(self._same_items(first, part) for part in parts[1:]):
            return first
        # Shards cannot be told from randomised copies, and counting an item twice would void the promise.
        return replace(first, diagnostics=(diagnose("streams-differ", items=len(first.labels)),))

    def _same_items(self, first: ScoredItems, second: ScoredItems) -> bool:
        one, other = (np.sort(part.scores[self.protected[0]], axis=None) for part in (first, second))
        return len(one) == len(other) and np.allclose(one, other, atol=1e-4)


def _to_host(columns: Mapping[Key, _Column]) -> dict[Key, NDArray]:
    return {key: column.to_host() for key, column in columns.items()}


def _joined(parts: list[dict[Key, NDArray]]) -> dict[Key, NDArray]:
    return {key: np.concatenate([part[key] for part in parts if key in part]) for key in parts[0]}


def _stream_items(first: FirstBatch) -> float:
    """The most items that the first batch can hold, judging by its tensors."""
    return max((len(tensor) for tensor in tensors_in(first.raw) if tensor.ndim), default=np.inf)


def _spare_fields(batch: Any, first: FirstBatch, n_items: int) -> dict[FieldKey, Tensor]:
    if not is_positional(batch) or len(batch) < 3:
        return {}
    return {
        key: value.reshape(-1)
        for key, value in list(fields_of(batch).items())[1:]
        if key not in (first.label_source, *first.call.key_fields)
        and isinstance(value, Tensor)
        and value.shape in ((n_items,), (n_items, 1))
    }
