"""Time the calibration of one checkpoint against a bare inference loop, and trace its memory.

python scripts/benchmark_checkpoint.py CHECKPOINT CIFAR10_FOLDER
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median, quantiles

import torch
from torch.utils.data import DataLoader, Dataset

from np_lightning import calibrate_checkpoint
from np_lightning.vision.cifar10 import CIFAR10DataModule
from np_lightning.vision.model import ImageClassifier


class Repeated(Dataset):
    """More items at no cost in memory, so that any growth is the calibration's."""

    def __init__(self, items: Dataset, length: int, times: int) -> None:
        self.items, self.length, self.times = items, length, times

    def __len__(self) -> int:
        return self.length * self.times

    def __getitem__(self, index: int) -> object:
        return self.items[index % self.length]


def seconds(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def peak_megabytes(step: Callable[[], object]) -> float:
    """The highest resident memory while `step` runs (on Linux)."""
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's own high-water mark
    step()
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    checkpoint, data = sys.argv[1], CIFAR10DataModule(sys.argv[2], seed=0)
    data.setup("fit")
    model, held_out = (
        ImageClassifier.load_from_checkpoint(checkpoint, map_location="cpu").eval(),
        data.calibration_dataloader(),
    )
    n = len(data.split.held_out)

    def bare() -> object:
        with torch.inference_mode():
            return torch.cat([model(images) for images, _ in held_out])

    with tempfile.TemporaryDirectory() as folder:

        def calibrate(loader: DataLoader = held_out) -> object:
            out = Path(folder, "out.ckpt")
            return calibrate_checkpoint(
                checkpoint, model, loader, out=out, device="cpu", alpha=0.1, delta=0.1, m0=0.95, m1=0.05
            )

        pairs = [(seconds(bare), seconds(calibrate)) for _ in range(31)][1:]
        loop, whole = map(median, zip(*pairs, strict=True))
        low, ratio, high = quantiles(second / first for first, second in pairs)
        print(
            f"{n:,} images: bare loop {loop:.3f} s; read, score, calibrate and write {whole:.3f} s; ratio "
            f"{ratio:.3f} (quartiles {low:.2f} and {high:.2f})"
        )
        for times in (1, 10):
            larger = DataLoader(Repeated(held_out.dataset, n, times), data.batch_size)
            print(f"{n * times:,} images: peak {peak_megabytes(partial(calibrate, larger)):.1f} MB")
