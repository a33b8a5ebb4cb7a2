"""Score batches on the model's device."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.seed import isolate_rng
from lightning_utilities.core.apply_func import apply_to_collection
from numpy.typing import NDArray
from torch import Tensor, nn
from tqdm.auto import tqdm

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label, as_labels, to_numpy
from np_lightning.training.batches import USE_SCORE_FN, named_fields, read_labels, run_model, to_scores
from np_lightning.training.compat import overrides
from np_lightning.training.modes import PRECISIONS, autocast, evaluating
from np_lightning.training.ranks import Ranks
from np_lightning.training.sampling import single_pass

ScoreFn = Callable[[Any, Any], tuple[Any, Any]]
BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def has_batch_hooks(owner: Any) -> bool:
    return any(overrides(owner, hook) for hook in BATCH_HOOKS)


class Scorer:
    """The one path from a batch to scores, shared by calibration and serving."""

    def __init__(
        self,
        module: nn.Module,
        protected: tuple[Label, ...],
        precision: str,
        device: torch.device,
        score_fn: ScoreFn | None = None,
        datamodule: Any = None,
    ) -> None:
        self.module, self.protected, self.precision = module, protected, precision
        self.device, self.score_fn = device, score_fn
        # As in Lightning, a data module's hook wins over the model's.
        self.before, self.transfer, self.after = (
            next((getattr(owner, hook) for owner in (datamodule, module) if overrides(owner, hook)), None)
            for hook in BATCH_HOOKS
        )

    def _cast(self, tensor: Tensor) -> Tensor:
        dtype = PRECISIONS[self.precision][0]
        # Lightning's 32-bit precision passes doubles through, and so does this.
        keeps = not tensor.is_floating_point() or (tensor.dtype, dtype) == (torch.float64, torch.float32)
        return tensor if keeps else tensor.to(dtype)

    def prepare(self, batch: Any) -> Any:
        batch = apply_to_collection(batch, Tensor, self._cast, allow_frozen=True)
        if self.before:
            batch = self.before(batch, 0)
        batch = self.transfer(batch, self.device, 0) if self.transfer else self._move(batch)
        return self.after(batch, 0) if self.after else batch

    def _move(self, batch: Any) -> Any:
        if named_fields(batch) is None or hasattr(batch, "to"):
            return move_data_to_device(batch, self.device)
        # Lightning's mover refuses frozen dataclasses.
        return apply_to_collection(batch, Tensor, move_data_to_device, self.device, allow_frozen=True)

    def score(self, batch: Any, n_items: int | None = None) -> tuple[Tensor, Any, int | None]:
        """The scores, labels and output width of a prepared batch. Given `n_items`, it needs no labels."""
        with autocast(self.precision, self.device):
            if self.score_fn is None:
                labels = read_labels(batch) if n_items is None else None
                output = run_model(self.module, batch)
            else:
                result = self.score_fn(self.module, batch)
                if not isinstance(result, tuple | list) or len(result) != 2:
                    raise CalibrationError(
                        f"score_fn must return (scores, labels), not a {type(result).__name__}."
                    )
                output, labels = result
                output = torch.as_tensor(output) if isinstance(output, np.ndarray | list) else output
        if n_items is None:
            labels = _flat_labels(labels)
            n_items = len(labels)
        scores, columns = to_scores(output, self.protected, n_items)
        return scores, labels, columns


def _flat_labels(labels: Any) -> Tensor | NDArray:
    if not isinstance(labels, Tensor):
        return as_labels(np.atleast_1d(to_numpy(labels)))
    if labels.ndim > 2 or labels.shape[1:].numel() != 1:
        raise CalibrationError(
            f"Labels must be one hard class per item, but have shape {list(labels.shape)}: soft or one-hot "
            f"labels cannot be used. {USE_SCORE_FN}"
        )
    return labels.reshape(-1)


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
            labels.append(_flat_labels(read_labels(batch)))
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
