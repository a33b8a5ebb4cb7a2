"""Score a whole loader, shared among ranks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import as_labels, to_numpy
from np_lightning.training.batches import named_fields, read_labels
from np_lightning.training.modes import evaluating
from np_lightning.training.ranks import Ranks
from np_lightning.training.sampling import single_pass
from np_lightning.training.scorer import Scorer, flat_labels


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


@dataclass
class Scored:
    scores: NDArray
    labels: NDArray
    columns: int | None = None
    named_batches: bool = False
    input_form: tuple[tuple[int, ...], str] = ((), "")
    warnings: tuple[str, ...] = ()


def _input_form(scorer: Scorer, batch: Any) -> tuple[tuple[int, ...], str]:
    x = batch[0] if scorer.score_fn is None and named_fields(batch) is None else None
    if isinstance(x, Tensor) and (x.is_floating_point() or x.dtype == torch.uint8):
        return tuple(x.shape[1:]), str(x.dtype).removeprefix("torch.")
    return (), ""


def _score_batches(scorer: Scorer, batches: Iterable[Any], trial: bool) -> Scored | None:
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
    return Scored(np.concatenate(scores.to_host()), np.concatenate(labels.to_host()), columns, named, form)


def score_loader(
    scorer: Scorer,
    loader: Any,
    ranks: Ranks,
    trainer: Any = None,
    *,
    progress: bool = False,
    trial: bool = False,
) -> Scored:
    """Every item's score and label, in data set order and on every rank.

    A `trial` reads every label but runs the model as little as it can. It comes before training, so it
    avoids inference mode: tensors that a lazy module makes there could never be trained.
    """
    with isolate_rng(), evaluating(scorer.module, trainer):
        batches, shared_out = single_pass(loader, ranks)

        def score_own() -> Scored | None:
            title = "Checking held-out data" if trial else "Calibrating"
            bar = tqdm(batches, title, leave=False, disable=not progress or ranks.rank > 0)
            with bar, torch.no_grad() if trial else torch.inference_mode():
                return _score_batches(scorer, bar, trial)

        parts = [part for part in ranks.gather(score_own) if part is not None]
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


def _same_items(first: Scored, second: Scored) -> bool:
    return len(first.scores) == len(second.scores) and np.allclose(
        np.sort(first.scores), np.sort(second.scores), atol=1e-4
    )
