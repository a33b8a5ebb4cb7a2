"""Score a whole loader outside a Trainer, to measure true errors."""

from typing import Any

import torch
from numpy.typing import NDArray

from np_lightning.training.modes import on_device, weights_as
from np_lightning.training.ranks import Ranks
from np_lightning.training.scorer import Scorer
from np_lightning.training.scoring import score_loader


def scores_and_labels(model: Any, loader: Any, device: torch.device) -> tuple[NDArray, NDArray]:
    with on_device(model, device), weights_as(model, torch.float32):
        scored = score_loader(Scorer(model, (0,), "32-true", device), loader, Ranks())
    return scored.scores, scored.labels
