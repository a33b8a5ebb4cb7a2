"""Turn a model's output into one score per item.

It takes three steps. `output_tensor` finds the tensor in whatever the model returned. `by_item` shapes it to
[items, columns], called the *logits* whatever they hold. `to_scores` reduces each row to a score.
"""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from np_lightning.scoring.batches import fields_of, outline, tensors_in
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.coding import EACH_HEAD, Label, are_probabilities

# How far from 1 a row of probabilities may sum. It is wide enough for half precision only where there are
# too many rows for that to happen by chance.
_NARROW_ROUNDING = 1e-4
_WIDE_ROUNDING = 0.01
_FEWEST_ROWS_FOR_WIDE_ROUNDING = 8


def output_tensor(output: Any) -> Tensor:
    """Find the scores in what a model returned, as a plain, detached tensor.

    They are the output itself, its `logits`, or the only floating-point tensor in a container.
    """
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    content = getattr(output, "logits", output)

    if isinstance(content, Tensor):
        tensor = content
    elif isinstance(content, np.ndarray) or _is_list_of_numbers(content):
        tensor = torch.as_tensor(content)
    else:
        candidates = _possible_scores_in(content)
        if len(candidates) != 1:
            problem = "several tensors could be" if candidates else "no tensor can be taken for"
            raise CalibrationError(
                f"The model's output is {outline(output)}, in which {problem} the scores.", code="bad-scores"
            )
        tensor = candidates[0]

    if type(tensor) is not Tensor and not torch.compiler.is_compiling():
        tensor = tensor.as_subclass(Tensor)
    return tensor.detach()


def _is_list_of_numbers(value: Any) -> bool:
    """Tell whether a value is a list of numbers, or of rows of them: it holds neither tensors nor dicts."""
    if not isinstance(value, list):
        return False
    if value and isinstance(value[0], Mapping):
        return False
    first_tensor = next(tensors_in(value), None)
    return first_tensor is None


def _possible_scores_in(container: Any) -> list[Tensor]:
    """List the tensors among a container's fields that could be the scores."""
    fields = fields_of(container).values()
    floats = [field for field in fields if isinstance(field, Tensor) and field.is_floating_point()]
    candidates = [tensor for tensor in floats if tensor.ndim > 0]  # not a loss
    if isinstance(container, list) and floats and not candidates:  # a number per item
        return [torch.stack(floats)]
    return candidates


def by_item(logits: Tensor, n_items: int | None = None, columns: int | None = None) -> Tensor:
    """Shape an output to [items, columns], given what is known of either size."""
    if _lacks_batch_axis(logits, n_items, columns):
        logits = logits.reshape(1, -1)
    if logits.ndim not in (1, 2) or (n_items is not None and logits.shape[0] != n_items):
        batch_size = n_items if n_items else "the number of"
        raise CalibrationError(
            f"The model's output must have shape [B], [B, 1], [B, 2] or [B, K] for B = {batch_size} items, "
            f"but has shape {list(logits.shape)}.",
            code="bad-scores",
        )
    if logits.dtype != torch.float64:
        logits = logits.float()
    if logits.ndim == 1:
        return logits[:, None]
    return logits


def _lacks_batch_axis(logits: Tensor, n_items: int | None, columns: int | None) -> bool:
    """Tell whether an output is a single item's. A model's `squeeze()` takes that axis off a batch of one."""
    if logits.ndim == 0:
        return True
    if logits.ndim > 1:
        return False
    if n_items is not None:
        return n_items == 1
    if not columns:
        return False
    return logits.shape[0] == columns


def to_scores(logits: Tensor, protected: tuple[Label, ...]) -> Tensor:
    """Reduce each row of [items, columns] to one raw score.

    One column is the score itself, and two give column 1 minus column 0. More give the log-odds of the other
    classes against the `protected` ones. For `EACH_HEAD`, each cell is a score already.
    """
    n_columns = logits.shape[1]
    if protected == EACH_HEAD:
        return logits
    if n_columns == 2:
        return logits[:, 1] - logits[:, 0]
    if n_columns < 2:
        return logits[:, 0]

    is_proper_subset = set(protected) < set(range(n_columns))
    if not is_proper_subset:
        raise CalibrationError(
            f"The model gives {n_columns} outputs per item, so protected must name some, not all, of the "
            f"classes 0 to {n_columns - 1}; it is {list(protected)}.",
            code="bad-setting",
        )
    protected_slices, other_slices = _split_columns(logits, protected)
    other_total = torch.cat(other_slices, 1).logsumexp(1)
    protected_total = torch.cat(protected_slices, 1).logsumexp(1)
    return other_total - protected_total


def _split_columns(logits: Tensor, protected: tuple[Label, ...]) -> tuple[list[Tensor], list[Tensor]]:
    """Slice the logits into runs of protected columns, and runs of the others.

    Slices need no index tensor, which would have to be sent to the device or kept there.
    """
    protected_slices = []
    other_slices = []
    for is_protected, run in groupby(range(logits.shape[1]), lambda column: column in protected):
        neighbours = list(run)
        run_logits = logits[:, neighbours[0] : neighbours[-1] + 1]
        if is_protected:
            protected_slices.append(run_logits)
        else:
            other_slices.append(run_logits)
    return protected_slices, other_slices


def output_kind(logits: Tensor) -> str:
    """Guess what the rows of [items, columns] hold: "probabilities", "log-probabilities" or "logits"."""
    values = to_numpy(logits)
    if values.shape[1] <= 1 or not np.isfinite(values).all():
        return "logits"
    rounding = _WIDE_ROUNDING if len(values) >= _FEWEST_ROWS_FOR_WIDE_ROUNDING else _NARROW_ROUNDING
    if are_probabilities(values, rounding):
        return "probabilities"
    if np.allclose(special.logsumexp(values, axis=1), 0, atol=rounding):
        return "log-probabilities"
    return "logits"
