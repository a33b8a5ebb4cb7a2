"""Score a whole loader outside a Trainer, to measure true errors."""

import torch
from numpy.typing import NDArray
from torch import nn
from torch.utils.data import DataLoader

from np_lightning.runtime.context import RunContext
from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.calls import ModelCall
from np_lightning.scoring.full_pass import FullPass, RankBatches
from np_lightning.scoring.modes import on_device, weights_as
from np_lightning.scoring.options import ScoringOptions


def scores_and_labels(model: nn.Module, loader: DataLoader, device: torch.device) -> tuple[NDArray, NDArray]:
    full_pass = FullPass(
        BatchScorer(model, "32-true", device, ModelCall(), inference_mode=True), ScoringOptions(), [(0,)]
    )
    with on_device(model, device), weights_as(model, torch.float32):
        scored = full_pass.run(RankBatches(loader), RunContext(device, progress=True))
    return scored.scores[(0,)], scored.labels
