"""Calibrate a checkpoint that already exists."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.plugins import CheckpointIO
from torch import nn
from typing_extensions import Unpack

from np_lightning.files import PathLike
from np_lightning.heldout.find import held_out_of_checkpoint
from np_lightning.heldout.own_split import allow_for_split
from np_lightning.runtime.compat import Loader, is_datamodule
from np_lightning.runtime.context import RunContext, default_device
from np_lightning.scoring.batch_scorer import idle_trainer
from np_lightning.scoring.batches import FieldSource
from np_lightning.scoring.calls import ScoreFn, ScoresFrom
from np_lightning.scoring.options import ScoringOptions
from np_lightning.stats.inputs.types import HeadKeys
from np_lightning.stats.messages.diagnostic import warn
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.resolving.resolve import CHECKPOINT, resolve_typed
from np_lightning.stats.results.multilabel import AnyCalibration, MultilabelCalibration
from np_lightning.stats.settings import SETTING_NAMES
from np_lightning.storage.checkpoint_files import read_checkpoint, resolve, write_checkpoint
from np_lightning.storage.entry import KEY, earlier_calibrations, make_entry, stored_calibrations
from np_lightning.storage.restore import restore_module
from np_lightning.storage.weights import fingerprint
from np_lightning.training.arguments import CheckpointArguments
from np_lightning.training.calibrator import Calibrator
from np_lightning.training.carry_over import (
    carry_over,
    dropped_arguments,
    other_items,
    predecessors,
    protected_in,
)
from np_lightning.training.naming import displaced, dropped, label_of


@overload
def calibrate_checkpoint(
    path: PathLike,
    model: nn.Module | type[LightningModule],
    dataloader: Loader | LightningDataModule | None = None,
    *,
    task: Literal["multilabel"],
    **arguments: Unpack[CheckpointArguments],
) -> MultilabelCalibration: ...
@overload
def calibrate_checkpoint(
    path: PathLike,
    model: nn.Module | type[LightningModule],
    dataloader: Loader | LightningDataModule | None = None,
    *,
    task: None = None,
    **arguments: Unpack[CheckpointArguments],
) -> AnyCalibration: ...
def calibrate_checkpoint(
    path: PathLike,
    model: nn.Module | type[LightningModule],
    dataloader: Loader | LightningDataModule | None = None,
    *,
    datamodule: LightningDataModule | None = None,
    out: PathLike | None = None,
    keep: bool = False,
    device: torch.device | str | None = None,
    scores_from: ScoresFrom | None = None,
    labels_from: FieldSource | None = None,
    score_fn: ScoreFn | None = None,
    class_axis: int | None = None,
    precision: str | None = None,
    name: str | None = None,
    task: Literal["multilabel"] | None = None,
    head_names: Sequence[str] | None = None,
    leave_out: HeadKeys | None = None,
    joint: bool = True,
    progress: bool = False,
    init_args: Mapping[str, Any] | None = None,
    weights_only: bool = True,
    checkpoint_io: CheckpointIO | None = None,
    **settings: Any,
) -> AnyCalibration:
    """Calibrate a checkpoint's weights on held-out data, without training, and store the result in it.

    Args:
        path: A checkpoint, or a sharded one's folder. It is rewritten, unless `out` names another file.
        model: The LightningModule class, with any `init_args`, or an instance to load into.
        dataloader: Data that these weights were not trained on. Without it, `datamodule` is asked.
        keep: Add to the calibrations in the file, instead of replacing them.
        device: Where to score. By default a GPU if there is one.
        settings: `alpha`, `delta` and the other arguments of `calibrate`. Only `protected`, `ignore`, the
            heads, and names given as `scores_from` and `labels_from` carry over from a stored calibration.

    The other arguments are those of `NoisyNPCalibration` and `load_calibration`.

    Returns:
        The calibration that was stored.

    Raises:
        CalibrationError: If the data is unfit or too small, or the file is damaged. It is left as it was.
        OSError: If the file is missing, or cannot be opened.

    Examples:
        >>> import torch
        >>> import np_lightning as npl
        >>> labels = torch.arange(400) % 2
        >>> x, model = torch.randn(400, 1) + 4 * labels[:, None], torch.nn.Identity()
        >>> torch.save({"state_dict": model.state_dict()}, "model.ckpt")
        >>> held_out = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, labels), 64)
        >>> calibration = npl.calibrate_checkpoint("model.ckpt", model, held_out, alpha=0.1, delta=0.1)
        >>> npl.load_calibration("model.ckpt").threshold == calibration.threshold
        True
    """
    if is_datamodule(dataloader):
        dataloader, datamodule = None, dataloader
    if out is not None and os.path.isdir(out) and resolve(out) != resolve(path):
        raise CalibrationError(
            f"{out} is a folder. Give out a file's name, or leave it out.", code="bad-output"
        )
    checkpoint = read_checkpoint(path, weights_only, checkpoint_io)
    unknown = sorted(set(settings) - set(SETTING_NAMES))
    if unknown:
        raise TypeError(f"calibrate_checkpoint() got an unexpected keyword argument {unknown[0]!r}")
    resolved = resolve_typed(
        **settings,
        task=task,
        head_names=head_names,
        leave_out=leave_out,
        joint=joint,
        name=name,
        score_fn=score_fn,
        scores_from=scores_from,
        labels_from=labels_from,
        class_axis=class_axis,
    )
    earlier = earlier_calibrations(checkpoint)
    before = predecessors(earlier, resolved.stated())
    resolved, diagnostics = carry_over(resolved, before)
    if not earlier and not resolved["task"]:
        resolved = resolved.with_offer(CHECKPOINT, protected_in(checkpoint.get(KEY)))
    options = ScoringOptions(
        score_fn, resolved["scores_from"], resolved["labels_from"], resolved["class_axis"]
    )
    calibrator = Calibrator.of(resolved, options, precision, name)
    weights = fingerprint(checkpoint["state_dict"])
    stored = stored_calibrations(checkpoint, path) if keep and KEY in checkpoint else []
    module = restore_module(model, checkpoint, init_args or {})
    device = torch.empty(0, device=device or default_device()).device  # with its index
    context = RunContext(
        device,
        trainer=idle_trainer(module, datamodule, options.scores_from, device),
        datamodule=datamodule,
        progress=progress,
    )

    held_out = held_out_of_checkpoint(checkpoint, dataloader, module, datamodule)
    allow_for_split(held_out.loader, calibrator.settings)  # a refusal should not wait for the scores
    scored = calibrator.score(module, held_out.loader, context, [calibrator.protected])
    calibration = calibrator.calibrate(scored, held_out, context)
    diagnostics += dropped_arguments(before, calibration)
    if dataloader is None:
        diagnostics += other_items(before, calibration)
    calibration = calibration.with_diagnostics(diagnostics)
    written = [*(c for c in stored if label_of(c) != label_of(calibration)), calibration]
    checkpoint[KEY] = make_entry(written, weights)
    write_checkpoint(checkpoint, path if out is None else out, checkpoint_io)
    if out is None or resolve(out) == resolve(path):
        warn([*dropped(earlier, written), *displaced(stored, calibration)])
    calibration.raise_warnings()
    return calibration
