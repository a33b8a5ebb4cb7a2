"""Score every held-out item once, and put the ranks' shares together."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

from np_lightning.runtime.context import RunContext
from np_lightning.scoring.batch_scorer import BatchScorer, flat_labels
from np_lightning.scoring.batches import named_fields, read_labels
from np_lightning.scoring.modes import evaluating
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import as_labels, to_numpy


class _Column:
    """Per-item values collected in one growing tensor, on their device, without waiting for it.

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
        end, values = self.length + len(part), part[:0] if self.values is None else self.values
        dtype = torch.promote_types(values.dtype, part.dtype)
        if end > len(values) or dtype != values.dtype:
            values, old = part.new_empty(2 * end, dtype=dtype), values
            values[: self.length] = old[: self.length]
        values[self.length : end] = part
        self.values, self.length = values, end

    def to_host(self) -> list[NDArray]:
        return self.host_parts if self.values is None else [to_numpy(self.values[: self.length])]


@dataclass(frozen=True)
class RankBatches:
    """What one rank reads: its share of the items if they are `shared_out`, or else a whole stream."""

    batches: Iterable[Any]
    shared_out: bool = False


@dataclass
class ScoredItems:
    scores: NDArray
    labels: NDArray
    columns: int | None = None
    named_batches: bool = False
    input_form: tuple[tuple[int, ...], str] = ((), "")
    warnings: tuple[str, ...] = ()


def _input_form(scorer: BatchScorer, batch: Any) -> tuple[tuple[int, ...], str]:
    x = batch[0] if scorer.score_fn is None and named_fields(batch) is None else None
    if isinstance(x, Tensor) and (x.is_floating_point() or x.dtype == torch.uint8):
        return tuple(x.shape[1:]), str(x.dtype).removeprefix("torch.")
    return (), ""


def _score_batches(scorer: BatchScorer, batches: Iterable[Any], trial: bool) -> ScoredItems | None:
    scores, labels, columns, named = _Column(), _Column(), None, False
    for index, raw in enumerate(batches):
        batch = scorer.prepare(raw)
        if trial and index and scorer.score_fn is None:
            labels.append(flat_labels(read_labels(batch)))
            continue
        batch_scores, batch_labels, columns = scorer.score(batch)
        if not index:
            named, form = named_fields(raw) is not None, _input_form(scorer, batch)
        scores.append(batch_scores)
        labels.append(batch_labels)
    if not scores.length:
        return None
    return ScoredItems(
        np.concatenate(scores.to_host()), np.concatenate(labels.to_host()), columns, named, form
    )


def score_all(scorer: BatchScorer, own: RankBatches, context: RunContext, trial: bool = False) -> ScoredItems:
    """Every item's score and label, in data set order and on every rank.

    A `trial` reads every label but runs the model as little as it can. It comes before training, so it
    avoids inference mode: tensors that a lazy module makes there could never be trained.
    """
    title = "Checking held-out data" if trial else "Calibrating"
    with (
        isolate_rng(),
        evaluating(scorer.module, context.trainer),
        tqdm(own.batches, title, leave=False, disable=not context.progress or context.ranks.rank > 0) as bar,
    ):

        def score_own() -> ScoredItems | None:
            with torch.no_grad() if trial else torch.inference_mode():
                return _score_batches(scorer, bar, trial)

        parts = context.ranks.gather(score_own)
    return _join([part for part in parts if part is not None], own.shared_out, trial)


def _join(parts: list[ScoredItems], shared_out: bool, trial: bool) -> ScoredItems:
    if not parts:
        raise CalibrationError("The held-out loader gave no items. Check that it is not empty or used up.")
    first = parts[0]
    if shared_out and len(parts) > 1:
        first.scores = np.concatenate([part.scores for part in parts])
        first.labels = np.concatenate([part.labels for part in parts])
    elif not trial and not all(_same_items(first, part) for part in parts[1:]):
        # Shards cannot be told from randomised copies, and counting an item twice would void the promise.
        first.warnings = (
            f"Each process saw a different held-out stream, and only the first one's {len(first.labels)} "
            "items were used. Use a map-style data set, or give every process the whole stream.",
        )
    first.labels = as_labels(first.labels)
    return first


def _same_items(first: ScoredItems, second: ScoredItems) -> bool:
    return len(first.scores) == len(second.scores) and np.allclose(
        np.sort(first.scores), np.sort(second.scores), atol=1e-4
    )
