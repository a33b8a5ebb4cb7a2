"""Calibrate a checkpoint that already exists, without a training run.

The file's *earlier* calibrations are those that can be read, whichever weights they were for. Its
*predecessors* are those among them that the new one follows: it takes over some of their settings, and is
compared with them. All are replaced, unless the user asks to keep them.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.plugins import CheckpointIO
from torch import nn
from typing_extensions import Unpack

from np_lightning.files import PathLike
from np_lightning.heldout.find import HeldOut, held_out_of_checkpoint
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
from np_lightning.training.carry_over import carry_over, predecessors, protected_in
from np_lightning.training.differences import dropped_arguments, other_items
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
        datamodule = dataloader
        dataloader = None
    if out is not None and os.path.isdir(out) and not _is_in_place(path, out):
        raise CalibrationError(
            f"{out} is a folder. Give out a file's name, or leave it out.", code="bad-output"
        )
    checkpoint = read_checkpoint(path, weights_only, checkpoint_io)

    _require_known_settings(settings)
    typed = resolve_typed(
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
    its_predecessors = predecessors(earlier, typed.stated())
    resolved, diagnostics = carry_over(typed, its_predecessors)
    if not earlier and not resolved["task"]:  # one that cannot be read may still show its protected class
        resolved = resolved.with_offer(CHECKPOINT, protected_in(checkpoint.get(KEY)))
    options = ScoringOptions(
        score_fn, resolved["scores_from"], resolved["labels_from"], resolved["class_axis"]
    )
    calibrator = Calibrator.of(resolved, options, precision, name)

    weights = fingerprint(checkpoint["state_dict"])
    kept = []
    if keep and KEY in checkpoint:
        kept = stored_calibrations(checkpoint, path)
    module = restore_module(model, checkpoint, init_args or {})
    context = _context_without_a_run(module, datamodule, options, device, progress)
    held_out = held_out_of_checkpoint(checkpoint, dataloader, module, datamodule)
    calibration = _score_and_calibrate(calibrator, module, held_out, context)

    diagnostics += dropped_arguments(its_predecessors, calibration)
    if dataloader is None:  # the held-out data was found anew, and should be the same as before
        diagnostics += other_items(its_predecessors, calibration)
    calibration = calibration.with_diagnostics(diagnostics)

    written = [other for other in kept if label_of(other) != label_of(calibration)]
    written.append(calibration)
    checkpoint[KEY] = make_entry(written, weights)
    write_checkpoint(checkpoint, path if out is None else out, checkpoint_io)
    if _is_in_place(path, out):  # else the first file still has its calibrations
        warn([*dropped(earlier, written), *displaced(kept, calibration)])
    calibration.raise_warnings()
    return calibration


def _is_in_place(path: PathLike, out: PathLike | None) -> bool:
    """Tell whether the result goes into the checkpoint that was read."""
    return out is None or resolve(out) == resolve(path)


def _require_known_settings(settings: Mapping[str, Any]) -> None:
    """Refuse a keyword that is no argument of `calibrate`, in the words that Python would use."""
    unknown = sorted(set(settings) - set(SETTING_NAMES))
    if unknown:
        raise TypeError(f"calibrate_checkpoint() got an unexpected keyword argument {unknown[0]!r}")


def _context_without_a_run(
    module: nn.Module,
    datamodule: LightningDataModule | None,
    options: ScoringOptions,
    device: torch.device | str | None,
    progress: bool,
) -> RunContext:
    """Set up scoring in this one process, with an idle Trainer for hooks that consult one."""
    indexed_device = torch.empty(0, device=device or default_device()).device  # "cuda" becomes "cuda:0"
    trainer = idle_trainer(module, datamodule, options.scores_from, indexed_device)
    return RunContext(indexed_device, trainer=trainer, datamodule=datamodule, progress=progress)


def _score_and_calibrate(
    calibrator: Calibrator, module: nn.Module, held_out: HeldOut, context: RunContext
) -> AnyCalibration:
    allow_for_split(held_out.loader, calibrator.settings)  # a refusal should not wait for the scores
    scored = calibrator.score(module, held_out.loader, context, [calibrator.protected])
    return calibrator.calibrate(scored, held_out, context)
