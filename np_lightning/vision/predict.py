"""Score image files with a calibrated checkpoint."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import torch

from np_lightning.files import PathLike
from np_lightning.serving.classifier import NPClassifier
from np_lightning.stats.inputs.arrays import as_scores
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.results.multilabel import records_of
from np_lightning.stats.text.summary import side_names
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import select, stored_calibrations
from np_lightning.vision.image_files import PassedOver, find_images
from np_lightning.vision.images import BitDepth, UnreadableImage, load_image, unreadable_error
from np_lightning.vision.model import ImageClassifier

_PIXELS_PER_BATCH = 2**18


def load_image_classifier(path: PathLike, **which: object) -> NPClassifier:
    checkpoint = read_checkpoint(path)
    if not {"architecture", "image_size"} <= set(checkpoint.get("hyper_parameters", ())):
        select(stored_calibrations(checkpoint, path), which)  # a lack of one is the first thing to mend
        raise CalibrationError(
            f"{path} was not made by `np-lightning fit`, so its model class is unknown here. In Python, "
            "load it with np_lightning.NPClassifier.from_checkpoint(path, YourModule)."
        )
    return NPClassifier.from_checkpoint(path, ImageClassifier, **which)  # type: ignore[arg-type]


def list_images(sources: Iterable[PathLike], passed_over: PassedOver | None = None) -> Iterator[Path]:
    for source in map(Path, sources):
        if not source.exists():
            raise FileNotFoundError(f"There is no file or folder at {source}.")
        yield from find_images(source, passed_over) if source.is_dir() else [source]


def predict_images(
    classifier: NPClassifier,
    paths: Iterable[Path],
    skip_unreadable: bool = False,
    bit_depth: int | None = None,
) -> Iterator[tuple[str, float, str]]:
    """Path, score and decision, a batch at a time. Unreadable files raise at the end, all named together."""
    size = int(classifier.model.image_size)  # type: ignore[arg-type]
    calibration = records_of(classifier.calibration)[None]
    protected, other = side_names(calibration)
    problems: list[str] = []
    depth = BitDepth(bit_depth or getattr(classifier.model, "bit_depth", None))

    def readable() -> Iterator[tuple[Path, torch.Tensor]]:
        for path in paths:
            try:
                yield path, load_image(path, size, depth)
            except UnreadableImage as error:
                problems.append(str(error))

    stream = readable()
    while batch := list(islice(stream, max(1, _PIXELS_PER_BATCH // size**2))):
        scores = classifier.score(torch.stack([image for _, image in batch]))
        as_scores(scores)  # refuses NaN
        kept = calibration.keeps_protected(scores).tolist()
        for (path, _), score, is_kept in zip(batch, scores.tolist(), kept, strict=True):
            yield str(path), score, protected if is_kept else other
    warn(depth.diagnostics())
    if problems and skip_unreadable:
        warn([diagnose("images-unreadable", cause=str(unreadable_error(problems)))])
    elif problems:
        raise unreadable_error(problems)
