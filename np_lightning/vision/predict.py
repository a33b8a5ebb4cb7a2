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
from np_lightning.stats.text.words import side_names
from np_lightning.storage.checkpoint_files import read_checkpoint
from np_lightning.storage.entry import select, stored_calibrations
from np_lightning.vision.image_files import PassedOver, find_images
from np_lightning.vision.images import BitDepth, UnreadableImage, load_image, unreadable_error
from np_lightning.vision.model import ImageClassifier

_PIXELS_PER_BATCH = 2**18


def load_image_classifier(path: PathLike, **which: object) -> NPClassifier:
    """Load a checkpoint that `np-lightning fit` made. `which` chooses among its calibrations."""
    checkpoint = read_checkpoint(path)
    saved_arguments = checkpoint.get("hyper_parameters", ())
    if "architecture" not in saved_arguments or "image_size" not in saved_arguments:
        # This refuses a checkpoint without the calibration, which is the first thing to mend.
        select(stored_calibrations(checkpoint, path), which)
        raise CalibrationError(
            f"{path} was not made by `np-lightning fit`, so its model class is unknown here. In Python, "
            "load it with np_lightning.NPClassifier.from_checkpoint(path, YourModule).",
            code="not-an-image-model",
        )
    return NPClassifier.from_checkpoint(path, ImageClassifier, **which)  # type: ignore[arg-type]


def list_images(sources: Iterable[PathLike], passed_over: PassedOver | None = None) -> Iterator[Path]:
    """Yield each source that is a file, and the images below each that is a folder.

    `passed_over` collects the other files in those folders.
    """
    for source in map(Path, sources):
        if not source.exists():
            raise FileNotFoundError(f"There is no file or folder at {source}.")
        if source.is_dir():
            yield from find_images(source, passed_over)
        else:
            yield source


def predict_images(
    classifier: NPClassifier,
    paths: Iterable[Path],
    skip_unreadable: bool = False,
    bit_depth: int | None = None,
) -> Iterator[tuple[str, float, str]]:
    """Yield each image's path, score and decision, scoring a batch at a time.

    Unreadable files are named together at the end: in an error, or with `skip_unreadable` in a warning.
    """
    size = int(classifier.model.image_size)  # type: ignore[arg-type]
    batch_size = max(1, _PIXELS_PER_BATCH // size**2)
    calibration = records_of(classifier.calibration)[None]  # that of the only head
    protected_name, other_name = side_names(calibration)
    depth = BitDepth(bit_depth or getattr(classifier.model, "bit_depth", None))
    problems: list[str] = []

    def readable_images() -> Iterator[tuple[Path, torch.Tensor]]:
        for path in paths:
            try:
                yield path, load_image(path, size, depth)
            except UnreadableImage as error:
                problems.append(error.message)

    remaining = readable_images()
    while batch := list(islice(remaining, batch_size)):
        batch_paths, images = zip(*batch, strict=True)
        scores = classifier.score(torch.stack(images))
        as_scores(scores)  # refuses NaN
        are_protected = calibration.keeps_protected(scores).tolist()
        for path, score, is_protected in zip(batch_paths, scores.tolist(), are_protected, strict=True):
            decision = protected_name if is_protected else other_name
            yield str(path), score, decision

    warn(depth.diagnostics())
    if not problems:
        return
    refusal = unreadable_error(problems)
    if not skip_unreadable:
        raise refusal
    warn([diagnose("images-unreadable", cause=refusal.message)])
