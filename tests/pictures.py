"""Image folders that a small CNN can learn in seconds."""

from pathlib import Path

import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[1]
SHIPPED = str(ROOT / "checkpoints" / "cifar10-vehicles.ckpt")


def make_folder(root, classes, size=32):
    """`classes` maps a name to a count; each class has a colour of its own, under noise."""
    rng = np.random.default_rng(0)
    for index, (name, count) in enumerate(classes.items()):
        (root / name).mkdir(parents=True)
        for number in range(count):
            colour = 90 + 70 * np.eye(3)[index % 3] + rng.normal(0, 15, 3)
            pixels = np.clip(rng.normal(colour, 25, (size, size, 3)), 0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(root / name / f"{number:04d}.png")
    return root


def make_cifar(root):
    for part in ("train", "test"):
        make_folder(root / part, {"automobile": 60, "bird": 120, "cat": 120, "truck": 60})
    return root
