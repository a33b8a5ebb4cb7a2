"""Export a classifier as one graph: preprocessing, model and threshold."""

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
from np_lightning.stats.text.summary import side_names
from np_lightning.storage.entry import KEY

FORMATS = (".onnx", ".pt2")
_OUTPUTS = ("score", "decision")


class _Graph(nn.Module):
    """Takes what `NPClassifier.score` takes, with the members of a tuple as separate arguments."""

    def __init__(self, classifier: NPClassifier, preprocess: nn.Module | None) -> None:
        super().__init__()
        self.model, self.preprocess = classifier.model, preprocess or nn.Identity()
        self.as_batch, self.scorer = classifier.as_batch, classifier.scorer()
        self.calibration, self.path = classifier.calibration, classifier.scoring.path
        protected, other = classifier.calibration.coding.decisions
        self.answers = (0, 1) if isinstance(protected, str) else (int(protected), int(other))

    def forward(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        batch = self.as_batch(self.preprocess(inputs if len(inputs) > 1 else inputs[0]))
        coding = self.calibration.coding
        scores = self.scorer.scores(batch, coding.protected, coding.columns, self.path)
        return scores, self.calibration.decide(scores, torch.where, self.answers)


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
        raise CalibrationError(f"Cannot tell the format of {path}. End the name in {' or '.join(FORMATS)}.")
    if suffix == ".onnx":
        for module in ("onnx", "onnxscript", "onnxruntime"):
            require_extra(module, "onnx", "ONNX export")
    graph = _Graph(classifier, preprocess).eval()
    calibration = classifier.calibration
    metadata = {KEY: json.dumps(calibration.to_dict())}
    if isinstance(calibration, MultilabelCalibration):
        metadata["heads"] = json.dumps(calibration.head_names)
    else:
        metadata["decisions"] = json.dumps(dict(zip(graph.answers, side_names(calibration), strict=True)))
    if isinstance(bits := getattr(classifier.model, "bit_depth", None), int):
        metadata["bit_depth"] = str(bits)
    inputs = _graph_inputs(example, classifier.scoring.path)
    # Three items, since the tracer would fix a size of 1.
    traced = map_tensors(inputs, lambda tensor: torch.cat([tensor.as_subclass(Tensor)[:1]] * 3))
    shapes = torch.export.ShapesCollection()
    for tensor in tensors_in(traced):
        shapes[tensor] = {axis: torch.export.Dim.DYNAMIC for axis in (0, *free_axes) if axis < tensor.ndim}
    with classifier.serving(), torch.no_grad(), warnings.catch_warnings():
        graph(*spare_copy(traced))  # a mistake in the example gets its own message, not the tracer's
        warnings.simplefilter("ignore", FutureWarning)  # from inside torch's exporters
        warnings.filterwarnings("ignore", "No complete tensor found")  # about channels-last weights
        warnings.filterwarnings("ignore", "Attempted to insert a get_attr|Node .* target")  # torch 2.6
        try:
            program = torch.export.export(graph, traced, dynamic_shapes=shapes, strict=False)
        except Exception as error:
            if "specialized it to be a constant" not in str(error):
                raise
            raise CalibrationError(
                "The model fixes the size of its input, so it cannot be exported for any batch. The usual "
                "cause is len(x) in forward; write x.shape[0]."
            ) from error
        _drop_private_data(program)
        with atomic_path(path) as scratch:
            if suffix == ".pt2":
                torch.export.save(program, scratch, extra_files=metadata)
                return
            names: Any = {"input_names": _input_names(inputs), "output_names": _OUTPUTS}
            converted: Any = torch.onnx.export(program, dynamo=True, verbose=False, **names)
            converted.model.metadata_props.update(metadata)
            converted.save(scratch)
            _require_loadable(scratch)


def _graph_inputs(example: Any, path: ScoringPath | None) -> tuple[Any, ...]:
    """The graph's arguments: the example without its labels, or other fields that the scores do not use."""
    fields = fields_of(example)
    if path and fields:
        calibrated = {part.key: part for part in path.batch.parts}
        is_whole_batch = list(fields) == list(calibrated) if is_positional(example) else True
        unused = {key for key, part in calibrated.items() if part.role not in INPUT_ROLES}
        if is_whole_batch and any(part.role for part in calibrated.values()):
            fields = {key: value for key, value in fields.items() if key not in unused}
    inputs = tuple(fields.values()) if is_positional(example) else (fields or example,)
    if not all(_only_tensors(value) for value in inputs):
        raise CalibrationError(
            "Only tensors, and dicts or tuples of them, can be a graph's input, but the example is "
            f"{outline(example)}. Serve such a model in Python, with NPClassifier."
        )
    return inputs


def _only_tensors(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_only_tensors, fields_of(value).values()))
    return isinstance(value, Tensor)


def _input_names(inputs: tuple[Any, ...]) -> list[str]:
    def names(value: Any, prefix: str) -> list[str]:
        if isinstance(value, Tensor):
            return [prefix]
        own = "" if isinstance(value, dict) and prefix == "input" else f"{prefix}_"
        return [name for key, inner in fields_of(value).items() for name in names(inner, f"{own}{key}")]

    found = names(inputs if len(inputs) > 1 else inputs[0], "input")
    return [f"input_{name}" if name in _OUTPUTS else name for name in found]


def _require_loadable(file: Path) -> None:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # what it would log, it raises too
    try:
        onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors share no class of their own
        cause = f"{str(error).rstrip('.')}."
        if "NOT_IMPLEMENTED" not in cause:
            raise CalibrationError(
                f"onnxruntime cannot load this graph, so no file was written: {cause} Export it as .pt2."
            ) from None
        warn([diagnose("onnx-not-runnable", cause=cause)], stacklevel=3)


def _drop_private_data(program: torch.export.ExportedProgram) -> None:
    """The user's example and the paths of their code stay out of the file."""
    # Zeros in place, since torch 2.6 has no way to remove the example. It is our own copy.
    for tensor in tensors_in(program.example_inputs):
        tensor.zero_()
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
