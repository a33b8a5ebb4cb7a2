"""The default way to read a batch and a model's output."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label

LABEL_FIELDS = ("labels", "label", "y", "targets", "target")
INPUT_FIELDS = ("x", "inputs", "input", "image", "images", "img", "pixel_values", "features")
USE_SCORE_FN = "Pass score_fn=lambda module, batch: (scores, labels) to read it your own way."


def named_fields(batch: Any) -> Mapping[str, Any] | None:
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    return batch if isinstance(batch, Mapping) else None


def read_labels(batch: Any) -> Any:
    fields = named_fields(batch)
    if fields is None:
        if isinstance(batch, Sequence) and len(batch) >= 2:
            return batch[1]
        raise CalibrationError(
            "A batch must be (x, y, ...), a dict or a dataclass, but no labels were found in this "
            f"{type(batch).__name__}. {USE_SCORE_FN}"
        )
    found = [name for name in LABEL_FIELDS if name in fields]
    if len(found) != 1:
        raise CalibrationError(
            f"A batch needs exactly one of the fields {', '.join(LABEL_FIELDS)}, but has {list(fields)}. "
            f"{USE_SCORE_FN}"
        )
    return fields[found[0]]


def run_model(module: nn.Module, batch: Any) -> Any:
    fields = named_fields(batch)
    if fields is None and not isinstance(batch[0], Mapping):
        return module(batch[0])
    parameters = inspect.signature(module.forward).parameters
    named = [name for name, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    inputs = {
        name: value
        for name, value in (batch[0] if fields is None else fields).items()
        if name not in LABEL_FIELDS
    }
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if (named and named[0] in inputs) or (takes_any and not named):
        return module(**{name: value for name, value in inputs.items() if takes_any or name in named})
    if fields is None:
        return module(batch[0])
    if named[:1] == ["batch"]:
        return module(batch)
    candidates = [name for name in INPUT_FIELDS if name in inputs] or list(inputs)
    if len(candidates) != 1:
        raise CalibrationError(
            f"forward({', '.join(named)}) does not say which of the fields {list(inputs)} it takes. "
            f"{USE_SCORE_FN}"
        )
    return module(inputs[candidates[0]])


@lru_cache
def _column_groups(columns: int, protected: tuple[Label, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    inside = [column for column in range(columns) if column in protected]
    if len(inside) != len(protected) or len(inside) == columns:
        raise CalibrationError(
            f"The model gives {columns} outputs per item, so protected must name some, not all, of the "
            f"classes 0 to {columns - 1}; it is {list(protected)}."
        )
    outside = [column for column in range(columns) if column not in protected]
    with torch.inference_mode(False):  # cached, and an exported graph may use them too
        return torch.tensor(inside, device=device), torch.tensor(outside, device=device)


def to_scores(
    output: Any, protected: tuple[Label, ...], n_items: int | None = None
) -> tuple[Tensor, int | None]:
    """One raw score per item, and the number of logits that it was made from if there were several."""
    logits = (
        output["logits"]
        if isinstance(output, Mapping) and "logits" in output
        else getattr(output, "logits", output)
    )
    if not isinstance(logits, Tensor):
        raise CalibrationError(
            f"The model's output must be a tensor or have logits, but is a {type(output).__name__}. "
            f"{USE_SCORE_FN}"
        )
    if logits.ndim < 2 and isinstance(n_items, int) and n_items == 1:
        logits = logits.reshape(1, -1)  # squeeze() takes the batch dimension off a batch of one
    if logits.ndim not in (1, 2) or (n_items is not None and logits.shape[0] != n_items):
        raise CalibrationError(
            "The model's output must have shape [B], [B, 1], [B, 2] or [B, K] for B = "
            f"{n_items or 'the number of'} items, but has shape {list(logits.shape)}. {USE_SCORE_FN}"
        )
    logits = logits if logits.dtype == torch.float64 else logits.float()
    if logits.ndim == 1 or logits.shape[1] == 1:
        return logits.reshape(-1), None
    columns = logits.shape[1]
    if columns == 2:
        return logits[:, 1] - logits[:, 0], columns
    inside, outside = _column_groups(columns, protected, logits.device)
    return logits.index_select(1, outside).logsumexp(1) - logits.index_select(1, inside).logsumexp(1), columns
