"""Leave the global random state as it was found."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.utilities.seed import isolate_rng


@contextmanager
def same_random_state() -> Iterator[None]:
    # Asking for CUDA's state would start CUDA, in a process that may only want the CPU.
    with isolate_rng(include_cuda=torch.cuda.is_initialized()):
        yield
