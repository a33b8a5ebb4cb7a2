"""The `np_calibration` entry of a checkpoint. docs/formats.md describes it.

Reading a checkpoint takes torch and Lightning, which are slow to import. So they are imported only where they
are needed, and `load_calibration` reads a JSON file without them.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, TypedDict, overload

from typing_extensions import Unpack

from np_lightning.files import PathLike
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import function
from np_lightning.stats.records.stored_form import as_stored
from np_lightning.stats.results.calibration import Calibration
from np_lightning.stats.results.json_file import load_json
from np_lightning.stats.results.multilabel import (
    AnyCalibration,
    MultilabelCalibration,
    calibration_from_dict,
    setting_of,
)
from np_lightning.stats.results.upgrade import with_request
from np_lightning.stats.settings import RuleName

if TYPE_CHECKING:
    from lightning.pytorch.plugins import CheckpointIO

KEY = "np_calibration"


class Selectors(TypedDict, total=False):
    """What chooses among a checkpoint's calibrations."""

    name: str | None
    alpha: float | None
    delta: float | None
    rule: RuleName | None
    m0: float | None
    m1: float | None


_SELECTORS = (*Selectors.__annotations__, "task")


class _Loading(Selectors, total=False):
    weights_only: bool
    checkpoint_io: "CheckpointIO | None"


def make_entry(calibrations: Sequence[AnyCalibration], weights: str) -> dict[str, Any]:
    first, *others = (as_stored(own, "provenance", "request") for own in calibrations)
    return {**first, "fingerprint": weights, "others": others}


def _records(entry: Any) -> list[Any]:
    return [entry, *entry.get("others", ())] if isinstance(entry, Mapping) else [entry]


def _read(record: Any) -> AnyCalibration:
    return with_request(calibration_from_dict(record))


def earlier_calibrations(checkpoint: Mapping[str, Any]) -> list[AnyCalibration]:
    """Those that can be read, whichever weights they were for. They are about to be replaced."""
    found = []
    for record in _records(checkpoint.get(KEY)):
        with suppress(CalibrationError):
            found.append(_read(record))
    return found


def stored_calibrations(checkpoint: Mapping[str, Any], path: PathLike) -> list[AnyCalibration]:
    """Every calibration in a checkpoint, once they are known to belong to its weights."""
    from np_lightning.storage.weights import fingerprint

    if KEY not in checkpoint:
        raise CalibrationError(
            f"{path} has no calibration: it was saved during training, with weights_only=True after it, or "
            f"without the callback. Add one with {function('calibrate_checkpoint')}.",
            code="not-calibrated",
        )
    calibrations = list(map(_read, _records(checkpoint[KEY])))
    if checkpoint[KEY].get("fingerprint") != fingerprint(checkpoint["state_dict"]):
        raise CalibrationError(
            f"The weights in {path} do not match the fingerprint of those that were calibrated, so the "
            f"threshold does not hold for them. Calibrate again with {function('calibrate_checkpoint')}.",
            code="weights-differ",
        )
    return calibrations


def select(calibrations: Sequence[AnyCalibration], wanted: Mapping[str, Any]) -> AnyCalibration:
    unknown = sorted(set(wanted) - set(_SELECTORS))
    if unknown:
        raise CalibrationError(
            f"A calibration is chosen by {', '.join(_SELECTORS)}, not by {unknown}. Constructor arguments "
            "go in init_args.",
            code="bad-setting",
        )

    def fits(calibration: AnyCalibration, key: str, value: Any) -> bool:
        own = setting_of(calibration, key)
        return value in (None, own) or (value, own) == ("", None)

    matches = [c for c in calibrations if all(fits(c, *setting) for setting in wanted.items())]
    if len(matches) != 1:
        listed = "; ".join(
            ", ".join(f"{key}={setting_of(c, key)!r}" for key in _SELECTORS) for c in calibrations
        )
        raise CalibrationError(
            f"{len(matches)} of the stored calibrations match. Choose one, for example by alpha or "
            f'name ("" for none): {listed}.',
            code="no-matching-calibration",
        )
    return matches[0]


@overload
def load_calibration(
    path: PathLike, *, task: Literal["single"], **options: Unpack[_Loading]
) -> Calibration: ...
@overload
def load_calibration(
    path: PathLike, *, task: Literal["multilabel"], **options: Unpack[_Loading]
) -> MultilabelCalibration: ...
@overload
def load_calibration(path: PathLike, **options: Unpack[_Loading]) -> AnyCalibration: ...
def load_calibration(
    path: PathLike, *, weights_only: bool = True, checkpoint_io: "CheckpointIO | None" = None, **which: Any
) -> AnyCalibration:
    """The `Calibration`, or `MultilabelCalibration`, stored for a checkpoint's weights.

    Args:
        path: A local path or an fsspec URL; or a local .json file, as `calibrate --out` writes.
        weights_only: Passed to `torch.load`. Turn it off only for files that you trust.
        checkpoint_io: The `CheckpointIO` plugin that wrote the file, if it is not a plain torch file.
        which: `name`, `alpha`, `delta`, `rule`, `m0` or `m1`, to choose among several calibrations. `task`
            is "single" or "multilabel"; it also tells a type checker which of the two the result is.

    Returns:
        The one calibration that matches.

    Raises:
        CalibrationError: If none or several match, or the weights are not the calibrated ones.
        OSError: If the file is missing, or cannot be opened.

    Examples:
        >>> import json, pathlib
        >>> from np_lightning import calibrate
        >>> calibration = calibrate(range(200), [0] * 100 + [1] * 100, alpha=0.1, delta=0.1)
        >>> _ = pathlib.Path("calibration.json").write_text(json.dumps(calibration.to_dict()))
        >>> load_calibration("calibration.json") == calibration
        True
    """
    if checkpoint_io is None and os.fspath(path).lower().endswith(".json") and os.path.isfile(path):
        return select([load_json(path)], which)
    from np_lightning.storage.checkpoint_files import read_checkpoint

    return select(stored_calibrations(read_checkpoint(path, weights_only, checkpoint_io), path), which)
