"""Export a classifier as one graph: preprocessing, model and threshold."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from np_lightning.files import PathLike, atomic_path, require_extra
from np_lightning.scoring.hooks import idle_trainer
from np_lightning.scoring.modes import evaluating
from np_lightning.serving.classifier import NPClassifier
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.wording import side_names
from np_lightning.storage.entry import KEY

FORMATS = (".onnx", ".pt2")


class _Graph(nn.Module):
    def __init__(self, classifier: NPClassifier, preprocess: nn.Module | None) -> None:
        super().__init__()
        self.model, self.preprocess = classifier.model, preprocess or nn.Identity()
        self.scorer, self.calibration = classifier.scorer(), classifier.calibration
        protected, other = classifier.calibration.coding.decisions
        self.answers = (0, 1) if isinstance(protected, str) else (int(protected), int(other))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        batch = [self.preprocess(x), x.new_zeros(x.shape[0], dtype=torch.long)]
        scores = self.scorer.score(self.scorer.prepare(batch), x.shape[0])[0]
        kept = self.calibration.keeps_protected(scores) | scores.isnan()
        return scores, torch.where(kept, *self.answers)


def export(
    classifier: NPClassifier,
    example: Tensor,
    path: PathLike,
    *,
    preprocess: nn.Module | None = None,
    free_axes: Sequence[int] = (),
) -> None:
    """Write an ONNX file (`.onnx`) or a `torch.export` program (`.pt2`) that gives `(score, decision)`.

    The metadata holds the calibration under `np_calibration` and the decisions' names under `decisions`.

    Args:
        example: A batch of inputs. The batch size is free in the graph, and so are `free_axes`.
        preprocess: Steps before the model that the held-out data also went through.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise CalibrationError(f"Cannot tell the format of {path}. End the name in {' or '.join(FORMATS)}.")
    if suffix == ".onnx":
        for module in ("onnx", "onnxscript"):
            require_extra(module, "onnx", "ONNX export")
    graph = _Graph(classifier, preprocess).eval()
    metadata = {
        KEY: json.dumps(classifier.calibration.to_dict()),
        "decisions": json.dumps(dict(zip(graph.answers, side_names(classifier.calibration), strict=True))),
    }
    example = torch.cat([example[:1]] * 3)  # sizes 0 and 1 would be taken for fixed
    shapes: Any = (dict.fromkeys((0, *free_axes), torch.export.Dim.DYNAMIC),)  # type: ignore[attr-defined]
    with (
        evaluating(classifier.model, idle_trainer(classifier.model, classifier.hooks_from)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", FutureWarning)  # from inside torch's exporters
        warnings.filterwarnings("ignore", "No complete tensor found")  # about channels-last weights
        warnings.filterwarnings(
            "ignore", "(Attempted to insert a get_attr|Node .* target)"
        )  # torch 2.6, on constants
        program = torch.export.export(graph, (example,), dynamic_shapes=shapes, strict=False)
        _drop_private_data(program)
        with atomic_path(path) as scratch:
            if suffix == ".pt2":
                torch.export.save(program, scratch, extra_files=metadata)
                return
            names: Any = {"input_names": ["input"], "output_names": ["score", "decision"]}
            converted: Any = torch.onnx.export(program, dynamo=True, verbose=False, **names)
            converted.model.metadata_props.update(metadata)
            converted.save(scratch)


def _drop_private_data(program: torch.export.ExportedProgram) -> None:
    """The user's example and the paths of their code stay out of the file."""
    # Zeros in place, since torch 2.6 has no way to remove the example. It is our own copy.
    apply_to_collection(program.example_inputs, Tensor, Tensor.zero_)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
