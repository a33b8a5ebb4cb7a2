"""The scores of a made-up input, stored to notice a model that was rebuilt differently.

The fingerprint covers the weights alone. An unsaved hyperparameter, a plain attribute or a change of code
would otherwise move the scores away from the threshold in silence.
"""

from dataclasses import replace

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.modes import autocast, evaluating
from np_lightning.scoring.outputs import to_scores
from np_lightning.stats.errors import CalibrationError
from np_lightning.stats.record import Scoring

RANDOM_SCORES = (
    "The model scores the same input differently each time, even in eval mode. The promise then holds only "
    "if it is just as random when served. Pass training=self.training to functional dropout."
)


def _probe(scorer: BatchScorer, scoring: Scoring, trainer: Trainer | None) -> np.ndarray:
    """The scores of two inputs, each given twice."""
    dtype, shape = getattr(torch, scoring.input_dtype), (2, *scoring.input_shape)
    # RandomState's stream is frozen across NumPy releases, which stored probes depend on.
    values = torch.from_numpy(np.random.RandomState(0).random_sample(shape))
    x = (values if dtype.is_floating_point else values * 256).to(dtype).to(scorer.device)
    with (
        isolate_rng(),
        torch.inference_mode(),
        evaluating(scorer.module, trainer),
        autocast(scorer.precision, scorer.device),
    ):
        return to_scores(scorer.module(torch.cat([x, x])), scorer.protected, 4)[0].cpu().double().numpy()


def _agree(first: np.ndarray, second: np.ndarray, precision: str) -> bool:
    tolerance = 0.1 if "16" in precision else 0.02  # wide enough for another device's rounding
    return bool(np.allclose(first, second, rtol=tolerance, atol=tolerance))


def with_probe(scorer: BatchScorer, scoring: Scoring, trainer: Trainer | None) -> tuple[Scoring, list[str]]:
    """`scoring` with a probe, where one can be taken, and any warning."""
    if not scoring.input_dtype:
        return scoring, []
    try:
        scores = _probe(scorer, scoring, trainer)
    except Exception:  # a model is free to reject a made-up input
        return scoring, []
    if not np.isfinite(scores).all():
        return scoring, []
    if not _agree(scores[:2], scores[2:], scorer.precision):
        return scoring, [RANDOM_SCORES]
    return replace(scoring, probe=tuple(scores[:2].tolist())), []


def check_probe(scorer: BatchScorer, scoring: Scoring, trainer: Trainer | None) -> None:
    if scoring.probe and not _agree(
        _probe(scorer, scoring, trainer)[:2], np.array(scoring.probe), scorer.precision
    ):
        raise CalibrationError(
            "This model does not score as the calibrated one did, so the threshold does not hold for it. Its "
            "weights, code, or a setting that the checkpoint lacks must differ. Pass unsaved constructor "
            "arguments as init_args={...}, or an instance built as in training; or calibrate again."
        )
