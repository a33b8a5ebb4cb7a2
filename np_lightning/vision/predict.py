"""Score image files with a calibrated checkpoint."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import torch

from np_lightning.files import PathLike
from np_lightning.serving.classifier import NPClassifier
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.wording import side_names
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import select, stored_calibrations
from np_lightning.vision.images import UnreadableImage, find_images, load_image, unreadable_error
from np_lightning.vision.model import ImageClassifier

_PIXELS_PER_BATCH = 2**18


def load_image_classifier(path: PathLike, **which: object) -> NPClassifier:
    checkpoint = read_checkpoint(path)
    select(stored_calibrations(checkpoint, path), which)
    if not {"architecture", "image_size"} <= set(checkpoint.get("hyper_parameters", ())):
        raise CalibrationError(
            f"{path} was not made by `np-lightning fit`, so its model class is unknown here. In Python, "
            "load it with np_lightning.NPClassifier.from_checkpoint(path, YourModule)."
        )
    return NPClassifier.from_checkpoint(path, ImageClassifier, **which)  # type: ignore[arg-type]


def list_images(sources: Iterable[PathLike]) -> Iterator[Path]:
    for source in map(Path, sources):
        if not source.exists():
            raise FileNotFoundError(f"There is no file or folder at {source}.")
        yield from find_images(source) if source.is_dir() else [source]


def predict_images(
    classifier: NPClassifier, paths: Iterable[Path], skip_unreadable: bool = False
) -> Iterator[tuple[str, float, str]]:
    """Path, score and decision, a batch at a time. Unreadable files raise at the end, all named together."""
    size = int(classifier.model.image_size)  # type: ignore[arg-type]
    protected, other = side_names(classifier.calibration)
    problems: list[str] = []

    def readable() -> Iterator[tuple[Path, torch.Tensor]]:
        for path in paths:
            try:
                yield path, load_image(path, size)
            except UnreadableImage as error:
                problems.append(str(error))

    stream = readable()
    while batch := list(islice(stream, max(1, _PIXELS_PER_BATCH // size**2))):
        scores = classifier.score(torch.stack([image for _, image in batch]))
        decisions = classifier.calibration.predict(scores)
        for (path, _), score, decision in zip(batch, scores.tolist(), decisions, strict=True):
            yield (
                str(path),
                score,
                protected if decision == classifier.calibration.coding.decisions[0] else other,
            )
    if problems and skip_unreadable:
        warnings.warn(str(unreadable_error(problems)), stacklevel=2)
    elif problems:
        raise unreadable_error(problems)
