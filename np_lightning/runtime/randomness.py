"""Leave the global random state as it was found."""

from contextlib import AbstractContextManager

import torch
from lightning.pytorch.utilities.seed import isolate_rng


def same_random_state() -> AbstractContextManager[None]:
    # Asking for CUDA's state would start CUDA, in a process that may only want the CPU.
    return isolate_rng(include_cuda=torch.cuda.is_initialized())
