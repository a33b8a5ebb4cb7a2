"""Score every held-out item once, and put the ranks' shares together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

from np_lightning.runtime.context import RunContext
from np_lightning.runtime.randomness import same_random_state
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import fields_of, flat_labels, is_positional, read_field
from np_lightning.scoring.columns import Column
from np_lightning.scoring.layout import InputSample
from np_lightning.scoring.modes import evaluating
from np_lightning.scoring.outputs import by_item, to_scores
from np_lightning.scoring.reading import FirstBatch, Reading, read_first_batch
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label, as_labels
from np_lightning.stats.scoring_record import FieldKey

Protected = tuple[Label, ...]


@dataclass(frozen=True)
class RankBatches:
    """What one rank reads: its share of the items if they are `shared_out`, or else a whole stream."""

    batches: Iterable[Any]
    shared_out: bool = False


@dataclass(frozen=True)
class ScoredItems:
    """Every item, in data set order.

    Attributes:
        scores: For each choice of protected labels, since with many classes the score depends on it.
        columns: The width of the model's output, if that is more than one.
        spare_fields: A tuple's further fields that hold one number per item, and so might be labels.
        first, sample: This rank's first batch and a sample of its values, if it had any.
    """

    scores: dict[Protected, NDArray]
    labels: NDArray
    columns: int | None
    spare_fields: dict[FieldKey, NDArray]
    warnings: tuple[str, ...] = ()
    first: FirstBatch | None = None
    sample: InputSample | None = None


@dataclass(frozen=True)
class FullPass:
    """One reading of the held-out data.

    Attributes:
        settled: Whether the scorer's route is known to be the right one.
        rehearsal: Read every label, but run the model as little as possible.
    """

    scorer: BatchScorer
    reading: Reading
    protected: Sequence[Protected]
    settled: bool = False
    rehearsal: bool = False

    def run(self, own: RankBatches, context: RunContext) -> ScoredItems:
        """The same items on every rank."""
        title = "Checking held-out data" if self.rehearsal else "Calibrating"
        hidden = not context.progress or context.ranks.rank > 0
        with (
            same_random_state(),
            evaluating(self.scorer.module, context.trainer),
            torch.no_grad(),
            tqdm(own.batches, title, leave=False, disable=hidden) as batches,
        ):
            part = context.ranks.on_each(lambda: self._score(batches))
        shares = context.ranks.gather(lambda: part and replace(part, first=None, sample=None))
        whole = self._join([share for share in shares if share is not None], own.shared_out)
        return replace(
            whole,
            labels=as_labels(whole.labels),
            first=part.first if part else None,
            sample=part.sample if part else None,
        )

    def _score(self, batches: Iterable[Any]) -> ScoredItems | None:
        scores = {protected: Column() for protected in self.protected}
        labels, spare, first = Column(), defaultdict[FieldKey, Column](Column), None
        sample = InputSample()
        for raw in batches:
            if first is not None and not self.rehearsal:
                sample.add(raw)
            if first is None:
                first, batch = read_first_batch(self.scorer, self.reading, raw, self.settled)
                batch_labels, logits = first.labels, first.logits
                sample.start(first.raw, len(batch_labels))
            else:
                batch = self.scorer.prepare(raw)
                batch_labels, logits = self._read(batch, first)
            labels.append(batch_labels)
            for protected, column in scores.items() if logits is not None else ():
                column.append(to_scores(logits, protected))
            for key, values in _spare_fields(batch, first, len(batch_labels)).items():
                spare[key].append(values)
        if first is None:
            return None
        width = first.logits.shape[1]
        return ScoredItems(
            {protected: column.to_host() for protected, column in scores.items()},
            labels.to_host(),
            width if width > 1 else None,
            {key: column.to_host() for key, column in spare.items()},
            first=first,
            sample=sample,
        )

    def _read(self, batch: Any, first: FirstBatch) -> tuple[Tensor | NDArray, Any]:
        if first.label_source is None:
            output, labels = self.scorer.run(batch)
            labels = flat_labels(labels)
        else:
            labels = flat_labels(read_field(batch, first.label_source))
            if self.rehearsal:
                return labels, None
            output = self.scorer.run(batch)[0]
        return labels, by_item(output, len(labels))

    def _join(self, parts: list[ScoredItems], shared_out: bool) -> ScoredItems:
        if not parts:
            raise CalibrationError(
                "The held-out loader gave no items. Check that it is not empty or used up."
            )
        first = parts[0]
        if shared_out and len(parts) > 1:
            return replace(
                first,
                scores={key: np.concatenate([part.scores[key] for part in parts]) for key in first.scores},
                labels=np.concatenate([part.labels for part in parts]),
                spare_fields={
                    key: np.concatenate([part.spare_fields.get(key, []) for part in parts])
                    for key in first.spare_fields
                },
            )
        if self.rehearsal or all(self._same_items(first, part) for part in parts[1:]):
            return first
        # Shards cannot be told from randomised copies, and counting an item twice would void the promise.
        note = (
            f"Each process saw a different held-out stream, and only the first one's {len(first.labels)} "
            "items were used. Use a map-style data set, or give every process the whole stream."
        )
        return replace(first, warnings=(note,))

    def _same_items(self, first: ScoredItems, second: ScoredItems) -> bool:
        one, other = (np.sort(part.scores[self.protected[0]]) for part in (first, second))
        return len(one) == len(other) and np.allclose(one, other, atol=1e-4)


def _spare_fields(batch: Any, first: FirstBatch, n_items: int) -> dict[FieldKey, Tensor]:
    if not is_positional(batch) or len(batch) < 3:
        return {}
    return {
        key: value.reshape(-1)
        for key, value in list(fields_of(batch).items())[1:]
        if key != first.label_source
        and isinstance(value, Tensor)
        and value.shape in ((n_items,), (n_items, 1))
    }
