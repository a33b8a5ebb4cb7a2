"""Export a classifier as one graph: preprocessing, model and threshold.

`torch.export` traces the graph on an example, which gives a program. That is saved as it is, or converted to
ONNX. A calibration's scoring path records the fields of the held-out batches, and the role of each.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from np_lightning.files import PathLike, atomic_path, require_extra
from np_lightning.scoring.batches import (
    fields_of,
    is_positional,
    map_tensors,
    outline,
    spare_copy,
    tensors_in,
)
from np_lightning.scoring.unlabelled import INPUT_ROLES
from np_lightning.serving.classifier import NPClassifier
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.records.scoring import ScoringPath
from np_lightning.stats.results.multilabel import MultilabelCalibration
from np_lightning.stats.text.words import side_names
from np_lightning.storage.entry import KEY

FORMATS = (".onnx", ".pt2")
_OUTPUTS = ("score", "decision")
_TRACED_ITEMS = 3  # the tracer would fix a size of 1
_ONNXRUNTIME_FATAL_ONLY = 4  # a level of its logging


class _Graph(nn.Module):
    """Takes what `NPClassifier.score` takes, with the members of a tuple as separate arguments.

    Attributes:
        answers: The numbers that stand for the protected decision and the other one.
    """

    def __init__(self, classifier: NPClassifier, preprocess: nn.Module | None) -> None:
        super().__init__()
        self.model = classifier.model  # so that the program takes its weights for its own
        self.preprocess = preprocess or nn.Identity()
        self.as_batch = classifier.as_batch
        self.scorer = classifier.scorer()
        self.calibration = classifier.calibration
        self.path = classifier.scoring.path
        protected, other = classifier.calibration.coding.decisions
        if isinstance(protected, str):  # a tensor cannot hold text
            self.answers = (0, 1)
        else:
            self.answers = (int(protected), int(other))

    def forward(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        batch = self.as_batch(self.preprocess(_as_one_value(inputs)))
        coding = self.calibration.coding
        scores = self.scorer.scores(batch, coding.protected, coding.columns, self.path)
        return scores, self.calibration.decide(scores, torch.where, self.answers)


def _as_one_value(inputs: tuple[Any, ...]) -> Any:
    """Take a lone argument out of its tuple, and leave several in theirs."""
    return inputs if len(inputs) > 1 else inputs[0]


def export(
    classifier: NPClassifier,
    example: Tensor | Mapping[str, Any] | Sequence[Any],
    path: PathLike,
    *,
    preprocess: nn.Module | None = None,
    free_axes: Sequence[int] = (),
) -> None:
    """Write an ONNX file (`.onnx`) or a `torch.export` program (`.pt2`) that gives `(score, decision)`.

    The metadata holds the calibration under `np_calibration` and the decisions' names under `decisions`;
    with several heads, their names under `heads`.

    Args:
        example: A batch of inputs: a tensor, a dict of them, or several. Labels in it are left out of the
            graph. The batch size is free, and so are `free_axes` in each tensor that has them.
        preprocess: Steps before the model that the held-out data also went through.

    Raises:
        CalibrationError: If the graph would not give the classifier's scores, or cannot be loaded.

    Examples:
        >>> import torch
        >>> import np_lightning as npl
        >>> labels = torch.arange(400) % 2
        >>> x, model = torch.randn(400, 1) + 4 * labels[:, None], torch.nn.Softplus()
        >>> classifier = npl.NPClassifier(model, npl.calibrate(model(x), labels, alpha=0.1, delta=0.1))
        >>> npl.export(classifier, x[:4], "model.pt2")
        >>> score, decision = torch.export.load("model.pt2").module()(torch.tensor([[-1.0], [5.0]]))
        >>> decision.tolist()
        [0, 1]
    """
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise CalibrationError(
            f"Cannot tell the format of {path}. End the name in {' or '.join(FORMATS)}.", code="bad-output"
        )
    if suffix == ".onnx":
        for package in ("onnx", "onnxscript", "onnxruntime"):
            require_extra(package, "onnx", "ONNX export")
    graph = _Graph(classifier, preprocess).eval()
    metadata = _metadata(classifier, graph.answers)
    inputs = _graph_inputs(example, classifier.scoring.path)
    traced_inputs = map_tensors(inputs, _repeat_first_item)
    free_shapes = _free_shapes(traced_inputs, free_axes)

    with classifier.serving(), torch.no_grad(), warnings.catch_warnings():
        graph(*spare_copy(traced_inputs))  # a mistake in the example gets its own message, not the tracer's
        _ignore_exporter_warnings()
        program = _trace(graph, traced_inputs, free_shapes)
        _drop_private_data(program)
        with atomic_path(path) as scratch:
            if suffix == ".pt2":
                torch.export.save(program, scratch, extra_files=metadata)
            else:
                _save_as_onnx(program, scratch, _input_names(inputs), metadata)
                _require_loadable(scratch)


def _metadata(classifier: NPClassifier, answers: tuple[int, int]) -> dict[str, str]:
    """Collect what the file says about its graph, as text."""
    calibration = classifier.calibration
    metadata = {KEY: json.dumps(calibration.to_dict())}
    if isinstance(calibration, MultilabelCalibration):
        metadata["heads"] = json.dumps(calibration.head_names)
    else:
        name_of_answer = dict(zip(answers, side_names(calibration), strict=True))
        metadata["decisions"] = json.dumps(name_of_answer)
    bit_depth = getattr(classifier.model, "bit_depth", None)
    if isinstance(bit_depth, int):
        metadata["bit_depth"] = str(bit_depth)
    return metadata


def _graph_inputs(example: Any, path: ScoringPath | None) -> tuple[Any, ...]:
    """Make the graph's arguments: the example without its labels, or other fields that go unused."""
    fields = fields_of(example)
    if path and fields:
        fields = _used_fields(fields, path, by_position=is_positional(example))
    if is_positional(example):
        inputs = tuple(fields.values())
    elif fields:
        inputs = (fields,)
    else:
        inputs = (example,)
    if not all(_only_tensors(value) for value in inputs):
        raise CalibrationError(
            "Only tensors, and dicts or tuples of them, can be a graph's input, but the example is "
            f"{outline(example)}. Serve such a model in Python, with NPClassifier.",
            code="cannot-export",
        )
    return inputs


def _used_fields(fields: dict[Any, Any], path: ScoringPath, by_position: bool) -> dict[Any, Any]:
    """Leave out the fields that the calibration is known not to have used as input."""
    role_of_field = {part.key: part.role for part in path.batch.parts}
    if by_position and list(fields) != list(role_of_field):  # not a whole batch, so the positions differ
        return fields
    if not any(role_of_field.values()):
        return fields
    unused = {key for key, role in role_of_field.items() if role not in INPUT_ROLES}
    return {key: value for key, value in fields.items() if key not in unused}


def _only_tensors(value: Any) -> bool:
    """Tell whether a value is a tensor, or holds nothing else."""
    if isinstance(value, dict | list | tuple):
        return all(_only_tensors(member) for member in fields_of(value).values())
    return isinstance(value, Tensor)


def _repeat_first_item(tensor: Tensor) -> Tensor:
    first_item = tensor.as_subclass(Tensor)[:1]
    return torch.cat([first_item] * _TRACED_ITEMS)


def _free_shapes(inputs: tuple[Any, ...], free_axes: Sequence[int]) -> torch.export.ShapesCollection:
    """Mark the batch axis as free in every tensor, and the `free_axes` in each that has them."""
    shapes = torch.export.ShapesCollection()
    for tensor in tensors_in(inputs):
        axes = [axis for axis in (0, *free_axes) if axis < tensor.ndim]
        shapes[tensor] = dict.fromkeys(axes, torch.export.Dim.DYNAMIC)
    return shapes


def _ignore_exporter_warnings() -> None:
    warnings.simplefilter("ignore", FutureWarning)  # from inside torch's exporters
    warnings.filterwarnings("ignore", "No complete tensor found")  # about channels-last weights
    warnings.filterwarnings("ignore", "Attempted to insert a get_attr|Node .* target")  # torch 2.6


def _trace(
    graph: _Graph, inputs: tuple[Any, ...], free_shapes: torch.export.ShapesCollection
) -> torch.export.ExportedProgram:
    """Trace the graph, and explain the failure of a model that fixes a free size."""
    try:
        return torch.export.export(graph, inputs, dynamic_shapes=free_shapes, strict=False)
    except Exception as error:
        if "specialized it to be a constant" not in str(error):
            raise
        raise CalibrationError(
            "The model fixes the size of its input, so it cannot be exported for any batch. The usual "
            "cause is len(x) in forward; write x.shape[0].",
            code="cannot-export",
        ) from error


def _drop_private_data(program: torch.export.ExportedProgram) -> None:
    """Keep the user's example and the paths of their code out of the file."""
    # Zeros in place, since torch 2.6 has no way to remove the example. It is our own copy.
    for tensor in tensors_in(program.example_inputs):
        tensor.zero_()
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)


def _input_names(inputs: tuple[Any, ...]) -> list[str]:
    """Name an ONNX graph's input tensors, so that none is called what an output is."""
    names = _tensor_names(_as_one_value(inputs), "input")
    return [f"input_{name}" if name in _OUTPUTS else name for name in names]


def _tensor_names(value: Any, name: str) -> list[str]:
    """Name each tensor within a value by the keys that lead to it, as in `input_0`."""
    if isinstance(value, Tensor):
        return [name]
    prefix = f"{name}_"
    if isinstance(value, dict) and name == "input":  # its keys are names enough
        prefix = ""
    names = []
    for key, member in fields_of(value).items():
        names += _tensor_names(member, f"{prefix}{key}")
    return names


def _save_as_onnx(
    program: torch.export.ExportedProgram, file: Path, input_names: list[str], metadata: dict[str, str]
) -> None:
    converted: Any = torch.onnx.export(
        program, dynamo=True, verbose=False, input_names=input_names, output_names=_OUTPUTS
    )
    converted.model.metadata_props.update(metadata)
    converted.save(file)


def _require_loadable(file: Path) -> None:
    """Refuse a graph that onnxruntime cannot load. If it merely lacks an operator for the CPU, warn."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONNXRUNTIME_FATAL_ONLY  # what it would log, it raises too
    try:
        onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors share no class of their own
        cause = f"{str(error).rstrip('.')}."
        if "NOT_IMPLEMENTED" not in cause:
            raise CalibrationError(
                f"onnxruntime cannot load this graph, so no file was written: {cause} Export it as .pt2.",
                code="cannot-export",
            ) from None
        warn([diagnose("onnx-not-runnable", cause=cause)], stacklevel=3)
