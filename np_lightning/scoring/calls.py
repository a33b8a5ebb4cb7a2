"""The ways to call a module on a batch."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule
from torch import nn

from np_lightning.runtime.compat import overrides
from np_lightning.scoring.batches import LABEL_FIELDS, fields_of, is_positional, named_fields, outline
from np_lightning.scoring.collected_rows import leaving_no_rows
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import FieldKey, Scoring

ScoreFn = Callable[[Any, Any], tuple[Any, Any]]
ScoresFrom = str | Callable[[Any, Any], Any]

_INPUT_FIELDS = ("x", "inputs", "input", "image", "images", "img", "pixel_values", "features")
_STEPS = ("predict_step", "validation_step", "test_step")
NAME_THE_SCORES = (
    "Say how to score a batch with scores_from: the name of one of the module's methods, or lambda module, "
    "batch: output. Or pass score_fn=lambda module, batch: (scores, labels)."
)


class NoInput(CalibrationError):
    """A call does not apply to this kind of batch."""


@dataclass(frozen=True)
class ModelCall:
    """One way from a batch to the model's output.

    Attributes:
        method: The name of a method of the module, or a function `(module, batch)`.
        takes: What the method is given. "usual" is the first field of a tuple, or the fields of a dict that
            its signature names; "batch" is the whole batch; "inputs" are the fields beside the labels, by
            position, or an object's attributes, by name. "score_fn" is the whole batch too, for a function
            that also gives the labels.
        label_field, key_fields: The fields to keep from the method: the labels, and groups and the like.
    """

    method: ScoresFrom = "forward"
    takes: str = "usual"
    label_field: FieldKey | None = None
    key_fields: tuple[FieldKey, ...] = ()

    @property
    def name(self) -> str:
        if isinstance(self.method, str):
            return self.method
        return "score_fn" if self.takes == "score_fn" else "scores_from"

    def __call__(self, module: nn.Module, batch: Any) -> Any:
        if not isinstance(self.method, str):
            return self.method(module, batch)
        method = find_method(module, self.method)
        arguments, keywords = self.arguments(module, batch)
        if self.method not in _STEPS:
            return method(*arguments, **keywords)
        arguments += [0] * (len(_required(method)) - len(arguments))  # the batch's and the loader's index
        return leaving_no_rows(module, lambda: method(*arguments, **keywords))

    def arguments(self, module: nn.Module, batch: Any) -> tuple[list[Any], dict[str, Any]]:
        if self.takes == "batch":
            return [batch], {}
        withheld = (self.label_field, *self.key_fields)
        inputs = {key: value for key, value in fields_of(batch).items() if key not in withheld}
        method = find_method(module, str(self.method))
        if not inputs and self.takes == "inputs" and _required(method):  # an object, such as a graph
            names = [p.name for p in _named(method) if p.name != self.label_field]
            return [], {name: value for name in names if (value := getattr(batch, name, None)) is not None}
        if not inputs:
            raise NoInput(f"No input can be picked from {outline(batch)}.")
        if self.takes == "usual":
            return _usual_arguments(method, batch, inputs)
        if _required(method) and all(p.name in inputs for p in _required(method)):
            return [], {p.name: inputs[p.name] for p in _named(method) if p.name in inputs}
        if is_positional(batch):
            return [*inputs.values()][: max(len(_required(method)), 1)], {}
        return [_main_input(method, inputs)], {}


def find_method(module: nn.Module, name: str) -> Callable[..., Any]:
    if name == "forward":
        return module  # with its hooks
    method = getattr(module, name, None)
    # The name may come from a file, so it cannot reach what every module inherits, such as to_onnx.
    if not callable(method) or (hasattr(LightningModule, name) and name not in _STEPS):
        raise CalibrationError(
            f"The scores are to come from the method {name!r}, but {type(module).__name__} has no such "
            "method of its own. Check scores_from, and the module's class."
        )
    return method


def parameters_of(method: Callable[..., Any]) -> list[inspect.Parameter]:
    function = method.forward if isinstance(method, nn.Module) else method
    return list(inspect.signature(function).parameters.values())


def _named(method: Callable[..., Any]) -> list[inspect.Parameter]:
    return [p for p in parameters_of(method) if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def _required(method: Callable[..., Any]) -> list[inspect.Parameter]:
    return [p for p in _named(method) if p.default is p.empty and p.kind is not p.KEYWORD_ONLY]


def _usual_arguments(
    method: Callable[..., Any], batch: Any, inputs: Mapping[Any, Any]
) -> tuple[list[Any], dict[str, Any]]:
    first, by_name = next(iter(inputs.values())), named_fields(batch) is not None
    if not by_name and not isinstance(first, Mapping):
        return [first], {}
    inputs = {key: value for key, value in (inputs if by_name else first).items() if key not in LABEL_FIELDS}
    named = [p.name for p in _named(method)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters_of(method))
    if (named and named[0] in inputs) or (takes_any and not named):
        return [], {key: value for key, value in inputs.items() if takes_any or key in named}
    if not by_name:
        return [first], {}
    return [batch if named[:1] == ["batch"] else _main_input(method, inputs)], {}


def _main_input(method: Callable[..., Any], inputs: Mapping[Any, Any]) -> Any:
    candidates = [name for name in _INPUT_FIELDS if name in inputs] or list(inputs)
    if len(candidates) != 1:
        names = ", ".join(p.name for p in parameters_of(method))
        raise CalibrationError(
            f"The arguments ({names}) do not say which of the fields {list(inputs)} to take."
        )
    return inputs[candidates[0]]


def candidate_calls(
    module: nn.Module, scores_from: ScoresFrom | None, label_field: FieldKey | None
) -> list[ModelCall]:
    """The calls to try, in order. The first that gives a score per item is kept."""
    if callable(scores_from):
        return [ModelCall(scores_from, "batch", label_field)]
    if scores_from not in (None, "forward"):
        find_method(module, str(scores_from))
        # The whole batch first: a method that wants a tensor fails on it, but not the other way round.
        return [ModelCall(str(scores_from), takes, label_field) for takes in ("batch", "usual", "inputs")]
    usual, *others = (ModelCall("forward", takes, label_field) for takes in ("usual", "batch", "inputs"))
    offered = scores_from is None and overrides(module, "predict_step")
    return [usual, *(candidate_calls(module, "predict_step", label_field) if offered else ()), *others]


def stored_call(scoring: Scoring, score_fn: ScoreFn | None, scores_from: ScoresFrom | None) -> ModelCall:
    """The call that a calibration took. A function cannot be stored, so the user brings it again."""
    path = scoring.path
    if score_fn is not None and scores_from is not None:
        raise CalibrationError("Pass score_fn or scores_from, not both.")
    if scoring.custom:
        # Whether either gives the calibrated scores is for the probe to say.
        if score_fn is not None:
            return ModelCall(score_fn, "score_fn")
        if scores_from is not None and callable(scores_from):
            return ModelCall(scores_from, "batch")
        name = "scores_from" if path and path.takes != "score_fn" else "score_fn"
        raise CalibrationError(
            f"The threshold was found on the scores of a {name}. Pass the same {name}=...."
        )
    call = ModelCall(path.method, path.takes, path.withheld_field, path.key_fields) if path else ModelCall()
    if score_fn is not None:
        raise CalibrationError("The threshold was found without a score_fn, so it does not hold for one.")
    if scores_from not in (None, call.method):
        raise CalibrationError(
            f"The threshold was found on the scores of {call.name}. Leave scores_from out."
        )
    return call
