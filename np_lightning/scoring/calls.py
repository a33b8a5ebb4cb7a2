"""The ways to call a module on a batch.

A *call* names a method of the module, or a function of the user's, and says what of the batch it is given.
A calibration tries the `candidate_calls` on its first batch, and records the one that works. Serving makes
the same one again, with `stored_call`. A batch's *inputs* are its fields other than the labels and the keys,
such as groups.
"""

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
from np_lightning.stats.records.scoring import FieldKey, Scoring, ScoringPath

ScoreFn = Callable[[Any, Any], tuple[Any, Any]]
ScoresFrom = str | Callable[[Any, Any], Any]
_Arguments = tuple[list[Any], dict[str, Any]]  # by position, and by keyword

_INPUT_FIELDS = ("x", "inputs", "input", "image", "images", "img", "pixel_values", "features")
_STEPS = ("predict_step", "validation_step", "test_step")
NAME_THE_SCORES = (
    "Say how to score a batch with scores_from: the name of one of the module's methods, or lambda module, "
    "batch: output. Or pass score_fn=lambda module, batch: (scores, labels)."
)


class NoInput(CalibrationError):
    """A call does not apply to this kind of batch."""

    code = "bad-batch"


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
        """What messages call it: the method's name, or the argument that gave the function."""
        if isinstance(self.method, str):
            return self.method
        return "score_fn" if self.takes == "score_fn" else "scores_from"

    def __call__(self, module: nn.Module, batch: Any) -> Any:
        """Call the module on a batch, and return whatever it gives."""
        if not isinstance(self.method, str):
            return self.method(module, batch)

        method = find_method(module, self.method)
        arguments, keywords = self.arguments(module, batch)
        if self.method not in _STEPS:
            return method(*arguments, **keywords)

        # A step may also require the batch's index and the loader's.
        n_indices = len(_required_parameters(method)) - len(arguments)
        arguments += [0] * n_indices
        # It often adds its result to a list of the module's, where ours must not stay.
        return leaving_no_rows(module, lambda: method(*arguments, **keywords))

    def arguments(self, module: nn.Module, batch: Any) -> _Arguments:
        """Pick the method's arguments from a batch, as `takes` says."""
        if self.takes == "batch":
            return [batch], {}

        withheld = (self.label_field, *self.key_fields)
        inputs = {key: value for key, value in fields_of(batch).items() if key not in withheld}
        method = find_method(module, str(self.method))
        if not inputs:
            if self.takes == "inputs" and _required_parameters(method):  # an object, such as a graph
                return [], _attributes_as_keywords(method, batch, self.label_field)
            raise NoInput(f"No input can be picked from {outline(batch)}.")

        if self.takes == "usual":
            return _usual_arguments(method, batch, inputs)
        return _inputs_as_arguments(method, batch, inputs)


def find_method(module: nn.Module, name: str) -> Callable[..., Any]:
    """Find the module's method of this name, which must be `forward`, a step, or one of its own."""
    if name == "forward":
        return module  # calling the module runs its hooks too
    method = getattr(module, name, None)
    # The name may come from a file, so it must not reach what every module inherits, such as to_onnx.
    is_off_limits = hasattr(LightningModule, name) and name not in _STEPS
    if not callable(method) or is_off_limits:
        raise CalibrationError(
            f"The scores are to come from the method {name!r}, but {type(module).__name__} has no such "
            "method of its own. Check scores_from, and the module's class.",
            code="bad-setting",
        )
    return method


def parameters_of(method: Callable[..., Any]) -> list[inspect.Parameter]:
    """List a method's parameters; for a module, those of its `forward`."""
    function = method.forward if isinstance(method, nn.Module) else method
    return list(inspect.signature(function).parameters.values())


def _named_parameters(method: Callable[..., Any]) -> list[inspect.Parameter]:
    """List the parameters other than `*args` and `**kwargs`."""
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [parameter for parameter in parameters_of(method) if parameter.kind not in variadic]


def _parameter_names(method: Callable[..., Any]) -> list[str]:
    return [parameter.name for parameter in _named_parameters(method)]


def _required_parameters(method: Callable[..., Any]) -> list[inspect.Parameter]:
    """List the parameters that have no default, and can be given by position."""
    return [
        parameter
        for parameter in _named_parameters(method)
        if parameter.default is parameter.empty and parameter.kind is not parameter.KEYWORD_ONLY
    ]


def _attributes_as_keywords(
    method: Callable[..., Any], batch: Any, label_field: FieldKey | None
) -> dict[str, Any]:
    """Collect the batch's attributes that the method's parameters name, but for the labels."""
    keywords = {}
    for name in _parameter_names(method):
        if name == label_field:
            continue
        value = getattr(batch, name, None)
        if value is not None:
            keywords[name] = value
    return keywords


def _inputs_as_arguments(method: Callable[..., Any], batch: Any, inputs: Mapping[Any, Any]) -> _Arguments:
    """Give the method as many inputs as it requires: by name if they match, or else by position."""
    required = _required_parameters(method)
    if required and all(parameter.name in inputs for parameter in required):
        return [], {name: inputs[name] for name in _parameter_names(method) if name in inputs}
    if is_positional(batch):
        n_arguments = max(len(required), 1)
        return list(inputs.values())[:n_arguments], {}
    return [_main_input(method, inputs)], {}


def _usual_arguments(method: Callable[..., Any], batch: Any, inputs: Mapping[Any, Any]) -> _Arguments:
    """Give the method a tuple's first input, or the fields of a dict that its signature names."""
    if named_fields(batch) is not None:
        inputs = _without_labels(inputs)
        keywords = _fields_as_keywords(method, inputs)
        if keywords is not None:
            return [], keywords
        if _parameter_names(method)[:1] == ["batch"]:
            return [batch], {}
        return [_main_input(method, inputs)], {}

    first_input = next(iter(inputs.values()))
    if isinstance(first_input, Mapping):  # such as a tokenizer's output
        keywords = _fields_as_keywords(method, _without_labels(first_input))
        if keywords is not None:
            return [], keywords
    return [first_input], {}


def _without_labels(fields: Mapping[Any, Any]) -> dict[Any, Any]:
    """Drop the fields that have one of the usual names of labels."""
    return {key: value for key, value in fields.items() if key not in LABEL_FIELDS}


def _fields_as_keywords(method: Callable[..., Any], fields: dict[Any, Any]) -> dict[str, Any] | None:
    """Pick the fields that the method takes by name. Return None if it does not take its input that way."""
    names = _parameter_names(method)
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters_of(method))
    takes_input_by_name = names[0] in fields if names else takes_any_keyword
    if not takes_input_by_name:
        return None
    if takes_any_keyword:
        return fields
    return {key: value for key, value in fields.items() if key in names}


def _main_input(method: Callable[..., Any], inputs: Mapping[Any, Any]) -> Any:
    """Pick the one input that has a usual name, or else the only input."""
    candidates = [name for name in _INPUT_FIELDS if name in inputs]
    if not candidates:
        candidates = list(inputs)
    if len(candidates) != 1:
        names = ", ".join(parameter.name for parameter in parameters_of(method))
        raise CalibrationError(
            f"The arguments ({names}) do not say which of the fields {list(inputs)} to take.",
            code="bad-batch",
        )
    return inputs[candidates[0]]


def candidate_calls(
    module: nn.Module, scores_from: ScoresFrom | None, label_field: FieldKey | None
) -> list[ModelCall]:
    """List the calls to try, in order. The first that gives a score per item is kept."""
    if callable(scores_from):
        return [ModelCall(scores_from, "batch", label_field)]
    if scores_from not in (None, "forward"):
        return _calls_of_method(module, str(scores_from), label_field)

    calls = [ModelCall("forward", "usual", label_field)]
    if scores_from is None and overrides(module, "predict_step"):
        calls += _calls_of_method(module, "predict_step", label_field)
    calls.append(ModelCall("forward", "batch", label_field))
    calls.append(ModelCall("forward", "inputs", label_field))
    return calls


def _calls_of_method(module: nn.Module, name: str, label_field: FieldKey | None) -> list[ModelCall]:
    """List the calls to try of a method other than `forward`."""
    find_method(module, name)  # to refuse a wrong name before anything is tried
    # The whole batch first: a method that wants a tensor fails on it, but not the other way round.
    return [ModelCall(name, takes, label_field) for takes in ("batch", "usual", "inputs")]


def stored_call(scoring: Scoring, score_fn: ScoreFn | None, scores_from: ScoresFrom | None) -> ModelCall:
    """Rebuild the call that a calibration made. A function cannot be stored, so the user brings it again."""
    if score_fn is not None and scores_from is not None:
        raise CalibrationError("Pass score_fn or scores_from, not both.", code="conflicting-settings")

    path = scoring.path
    if scoring.custom:
        return _call_of_function(path, score_fn, scores_from)
    if score_fn is not None:
        raise CalibrationError(
            "The threshold was found without a score_fn, so it does not hold for one.", code="model-differs"
        )

    call = ModelCall()  # what a record without a path means
    if path is not None:
        call = ModelCall(path.method, path.takes, path.withheld_field, path.key_fields)
    if scores_from not in (None, call.method):
        raise CalibrationError(
            f"The threshold was found on the scores of {call.name}. Leave scores_from out.",
            code="model-differs",
        )
    return call


def _call_of_function(
    path: ScoringPath | None, score_fn: ScoreFn | None, scores_from: ScoresFrom | None
) -> ModelCall:
    """Make a call of the function that the user brought again, for a calibration that used one."""
    # Either kind will do here. Whether it gives the calibrated scores is checked later, on made-up items.
    if score_fn is not None:
        return ModelCall(score_fn, "score_fn")
    if callable(scores_from):
        return ModelCall(scores_from, "batch")

    used_score_fn = path is None or path.takes == "score_fn"
    argument = "score_fn" if used_score_fn else "scores_from"
    raise CalibrationError(
        f"The threshold was found on the scores of a {argument}. Pass the same {argument}=....",
        code="model-differs",
    )
