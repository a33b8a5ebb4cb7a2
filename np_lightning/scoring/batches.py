"""The default way to read a batch."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from np_lightning.stats.errors import CalibrationError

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
