"""Score a whole loader outside a Trainer, to measure true errors."""

import torch
from numpy.typing import NDArray
from torch import nn
from torch.utils.data import DataLoader

from np_lightning.runtime.context import RunContext
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.full_pass import RankBatches, score_all
from np_lightning.scoring.modes import on_device, weights_as


def scores_and_labels(model: nn.Module, loader: DataLoader, device: torch.device) -> tuple[NDArray, NDArray]:
    with on_device(model, device), weights_as(model, torch.float32):
        scored = score_all(
            BatchScorer(model, (0,), "32-true", device), RankBatches(loader), RunContext(device)
        )
    return scored.scores, scored.labels
