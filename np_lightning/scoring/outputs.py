"""From a model's output to one score per item."""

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


def output_tensor(output: Any) -> Tensor:
    """The tensor itself, its `logits`, or the only tensor of fractions in a container; as a plain tensor."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    found = getattr(output, "logits", output)
    if isinstance(found, np.ndarray) or (
        isinstance(found, list)
        and next(tensors_in(found), None) is None
        and not isinstance(next(iter(found), 0), Mapping)
    ):
        found = torch.as_tensor(found)
    if not isinstance(found, Tensor):
        tensors = [t for t in fields_of(found).values() if isinstance(t, Tensor) and t.is_floating_point()]
        candidates = [tensor for tensor in tensors if tensor.ndim]  # not a loss
        if isinstance(found, list) and tensors and not candidates:  # a number per item
            candidates = [torch.stack(tensors)]
        if len(candidates) != 1:
            raise CalibrationError(
                f"The model's output is {outline(output)}, in which "
                f"{'several tensors could be' if candidates else 'no tensor can be taken for'} the scores."
            )
        [found] = candidates
    is_subclass = type(found) is not Tensor and not torch.compiler.is_compiling()
    return (found.as_subclass(Tensor) if is_subclass else found).detach()


def by_item(logits: Tensor, n_items: int | None = None, columns: int | None = None) -> Tensor:
    """An output as [items, columns], given what is known of either size."""
    # squeeze() takes the batch dimension off a batch of one.
    if logits.ndim == 0 or (
        logits.ndim == 1 and (n_items == 1 or (n_items is None and columns and logits.shape[0] == columns))
    ):
        logits = logits.reshape(1, -1)
    if logits.ndim not in (1, 2) or (n_items is not None and logits.shape[0] != n_items):
        raise CalibrationError(
            "The model's output must have shape [B], [B, 1], [B, 2] or [B, K] for B = "
            f"{n_items or 'the number of'} items, but has shape {list(logits.shape)}."
        )
    logits = logits if logits.dtype == torch.float64 else logits.float()
    return logits[:, None] if logits.ndim == 1 else logits


def to_scores(logits: Tensor, protected: tuple[Label, ...]) -> Tensor:
    """One raw score per row of `by_item`; for `EACH_HEAD`, per cell."""
    columns = logits.shape[1]
    if protected == EACH_HEAD:
        return logits
    if columns <= 2:
        return logits[:, 1] - logits[:, 0] if columns == 2 else logits[:, 0]
    if not set(protected) < set(range(columns)):
        raise CalibrationError(
            f"The model gives {columns} outputs per item, so protected must name some, not all, of the "
            f"classes 0 to {columns - 1}; it is {list(protected)}."
        )
    # Slices need no index tensor, which would have to be sent to the device or kept there.
    sides: dict[bool, list[Tensor]] = {True: [], False: []}
    for inside, run in groupby(range(columns), lambda column: column in protected):
        neighbours = list(run)
        sides[inside].append(logits[:, neighbours[0] : neighbours[-1] + 1])
    return torch.cat(sides[False], 1).logsumexp(1) - torch.cat(sides[True], 1).logsumexp(1)


def output_kind(logits: Tensor) -> str:
    """What the columns of `by_item` seem to be."""
    values = to_numpy(logits)
    if values.shape[1] > 1 and np.isfinite(values).all():
        # Wide enough for half precision only where that cannot happen by chance.
        rounding = 0.01 if len(values) >= 8 else 1e-4
        if are_probabilities(values, rounding):
            return "probabilities"
        if np.allclose(special.logsumexp(values, axis=1), 0, atol=rounding):
            return "log-probabilities"
    return "logits"
