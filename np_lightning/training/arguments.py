"""The keyword arguments that the callback and `calibrate_checkpoint` share, for type checkers and editors."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.plugins import CheckpointIO

from np_lightning.files import PathLike
from np_lightning.runtime.compat import Loader
from np_lightning.scoring.batches import FieldSource
from np_lightning.scoring.calls import ScoreFn, ScoresFrom
from np_lightning.stats.inputs.types import (
    Answers,
    HeadKeys,
    IgnoredLabels,
    Keys,
    LabelLike,
    LabelRates,
    NoiseLevel,
    OneOrMoreLabels,
    PerHead,
)
from np_lightning.stats.settings import RuleName


class SharedArguments(TypedDict, total=False):
    """`NoisyNPCalibration` documents them."""

    epsilon: PerHead[float]
    rule: PerHead[RuleName]
    protected: OneOrMoreLabels
    seed: int
    audit: Answers | Sequence[Answers | None] | None
    higher: LabelLike | None
    ignore: IgnoredLabels | None
    groups: Keys | FieldSource | None
    subgroups: Keys | FieldSource | None
    sampling_rates: LabelRates | None
    head_names: Sequence[str] | None
    leave_out: HeadKeys | None
    joint: bool
    scores_from: ScoresFrom | None
    labels_from: FieldSource | None
    score_fn: ScoreFn | None
    class_axis: int | None
    precision: str | None
    name: str | None


class CallbackArguments(SharedArguments, total=False):
    dataloader: Loader | None
    all_checkpoints: bool
    verbose: bool
    dry_run: bool


class CheckpointArguments(SharedArguments, total=False):
    alpha: PerHead[float]
    delta: float
    m0: PerHead[NoiseLevel]
    m1: PerHead[NoiseLevel]
    datamodule: LightningDataModule | None
    out: PathLike | None
    keep: bool
    device: torch.device | str | None
    progress: bool
    init_args: Mapping[str, Any] | None
    weights_only: bool
    checkpoint_io: CheckpointIO | None
