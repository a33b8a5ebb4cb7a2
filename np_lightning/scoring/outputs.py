"""From a model's output to one score per item."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from np_lightning.scoring.batches import USE_SCORE_FN
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.labels import Label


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
