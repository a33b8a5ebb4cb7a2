"""Calibrate a checkpoint that already exists."""

from collections.abc import Mapping
from typing import Any

import torch

from np_lightning.files import PathLike
from np_lightning.stats.calibration import Calibration
from np_lightning.stats.validation import read_settings
from np_lightning.training.calibrator import Calibrator, Site
from np_lightning.training.compat import classes, overrides
from np_lightning.training.drift import identity_in
from np_lightning.training.heldout import HeldOut, check_held_out, dedicated_loader, only_loader
from np_lightning.training.record import KEY, make_entry, stored_calibrations
from np_lightning.training.restore import idle_trainer, restore_module
from np_lightning.training.scorer import ScoreFn
from np_lightning.training.storage import read_checkpoint, write_checkpoint
from np_lightning.training.weights import fingerprint

_MAYBE_CHOSEN = (
    "The held-out data is the validation data. If that chose this checkpoint, the type I error may be higher "
    "than promised. Hold out separate items, through calibration_dataloader() or dataloader=...."
)


def calibrate_checkpoint(
    path: PathLike,
    model: Any,
    dataloader: Any = None,
    *,
    datamodule: Any = None,
    out: PathLike | None = None,
    keep: bool = False,
    device: torch.device | str | None = None,
    score_fn: ScoreFn | None = None,
    precision: str | None = None,
    name: str | None = None,
    progress: bool = False,
    init_args: Mapping[str, Any] | None = None,
    weights_only: bool = True,
    checkpoint_io: Any = None,
    **settings: Any,
) -> Calibration:
    """Calibrate a checkpoint's weights on held-out data, without training, and store the result in it.

    Args:
        path: The checkpoint. It is rewritten atomically, unless `out` names another file to write.
        model: The LightningModule class, with any `init_args`, or an instance to load into.
        dataloader: Data that these weights were not trained on. Without it, `datamodule` is asked.
        keep: Add to the calibrations in the file, instead of replacing them.
        device: Where to score. By default a GPU if there is one.
        settings: `alpha`, `delta` and the other arguments of `calibrate`. Only `protected` carries
            over from a calibration that the file already has.

    The other arguments are those of `NoisyNPCalibration` and `load_calibration`.
    """
    if isinstance(dataloader, classes("core", "LightningDataModule")):
        dataloader, datamodule = None, dataloader
    checkpoint = read_checkpoint(path, weights_only, checkpoint_io)
    calibrator = Calibrator(read_settings(**_protected_in(checkpoint) | settings), score_fn, precision, name)
    weights = fingerprint(checkpoint["state_dict"])
    earlier = stored_calibrations(checkpoint, path) if keep and KEY in checkpoint else []
    module = restore_module(model, checkpoint, init_args or {})
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    site = Site(device, trainer=idle_trainer(module, datamodule), datamodule=datamodule, progress=progress)

    calibration = calibrator.calibrate(module, _held_out(dataloader, module, checkpoint, site), site)
    kept = [c for c in earlier if _identity(c) != _identity(calibration)]
    checkpoint[KEY] = make_entry([*kept, calibration], weights)
    write_checkpoint(checkpoint, path if out is None else out, checkpoint_io)
    calibration.raise_warnings()
    return calibration


def _protected_in(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Falling back to class 0 would quietly bound the opposite error."""
    try:
        return {"protected": checkpoint[KEY]["coding"]["protected"]}
    except (KeyError, TypeError):
        return {}


def _identity(calibration: Calibration) -> Any:
    return calibration.name or (calibration.alpha, calibration.delta, calibration.rule)


def _held_out(loader: Any, module: Any, checkpoint: Mapping[str, Any], site: Site) -> HeldOut:
    datamodule, notes = site.datamodule, []
    if loader is None and datamodule is not None:
        datamodule.prepare_data()
        datamodule.setup("fit")
        saved_state = checkpoint.get(type(datamodule).__qualname__)
        if saved_state:  # as on a resume, since the state may fix the split
            datamodule.load_state_dict(saved_state)
        training = datamodule.train_dataloader() if overrides(datamodule, "train_dataloader") else None
    else:
        training = None
    if loader is None:
        loader = dedicated_loader(datamodule, module)
    if loader is None and overrides(datamodule, "val_dataloader"):
        loader, notes = datamodule.val_dataloader(), [_MAYBE_CHOSEN]
    loader = only_loader(loader)
    _, drift = check_held_out(loader, training, identity_in(checkpoint), site.ranks)
    return HeldOut(loader, (*notes, *drift))
