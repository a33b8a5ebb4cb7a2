"""`np-lightning export`."""

import logging
from argparse import Namespace

import torch

from np_lightning.cli.output import check_output, note
from np_lightning.serving.export import export
from np_lightning.vision.images import Resize
from np_lightning.vision.predict import load_image_classifier


def run(args: Namespace) -> None:
    check_output(args.out, [args.file])
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    classifier = load_image_classifier(args.file, alpha=args.alpha, name=args.name)
    size = int(classifier.model.image_size)  # type: ignore[arg-type]
    # Sizes unlike each other and the target, so that the graph assumes nothing about them.
    example = torch.zeros(1, 3, size + 5, size + 11, dtype=torch.uint8)
    export(classifier, example, args.out, preprocess=Resize(size), free_axes=(2, 3))
    if bits := getattr(classifier.model, "bit_depth", None):
        note(f"The model's images have {bits} bits. Shift theirs right by {bits - 8} to get bytes.")  # type: ignore[operator]
    note(f"{args.out} takes upright uint8 RGB images [batch, 3, height, width] and gives score and decision.")
