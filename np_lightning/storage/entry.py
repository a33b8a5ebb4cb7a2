"""Write and read the `np_calibration` entry of a checkpoint. docs/formats.md describes it.

The *entry* is the stored form, or *record*, of the first calibration, with two more keys. "others" lists the
records of any further calibrations, and "fingerprint" is a hash of the weights that they all belong to.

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
    """The keywords of `load_calibration`, but for `task`, which its overloads tell apart."""

    weights_only: bool
    checkpoint_io: "CheckpointIO | None"


def make_entry(calibrations: Sequence[AnyCalibration], weights: str) -> dict[str, Any]:
    """Make the entry for one or more calibrations. `weights` is the fingerprint of those they belong to."""
    records = [as_stored(calibration, "provenance", "request") for calibration in calibrations]
    return {**records[0], "fingerprint": weights, "others": records[1:]}


def _records_in(entry: Any) -> list[Any]:
    """List an entry's records. An entry that is no mapping is passed on as it is, for reading to refuse."""
    if not isinstance(entry, Mapping):
        return [entry]
    return [entry, *entry.get("others", ())]


def _read_record(record: Any) -> AnyCalibration:
    return with_request(calibration_from_dict(record))


def earlier_calibrations(checkpoint: Mapping[str, Any]) -> list[AnyCalibration]:
    """Read the calibrations that are about to be replaced, whichever weights they were for.

    Any that cannot be read is passed over.
    """
    readable = []
    for record in _records_in(checkpoint.get(KEY)):
        with suppress(CalibrationError):
            readable.append(_read_record(record))
    return readable


def stored_calibrations(checkpoint: Mapping[str, Any], path: PathLike) -> list[AnyCalibration]:
    """Read every calibration in a checkpoint, and refuse them unless they belong to its weights."""
    from np_lightning.storage.weights import fingerprint

    if KEY not in checkpoint:
        raise CalibrationError(
            f"{path} has no calibration: it was saved during training, with weights_only=True after it, or "
            f"without the callback. Add one with {function('calibrate_checkpoint')}.",
            code="not-calibrated",
        )
    entry = checkpoint[KEY]
    calibrations = [_read_record(record) for record in _records_in(entry)]
    if entry.get("fingerprint") != fingerprint(checkpoint["state_dict"]):
        raise CalibrationError(
            f"The weights in {path} do not match the fingerprint of those that were calibrated, so the "
            f"threshold does not hold for them. Calibrate again with {function('calibrate_checkpoint')}.",
            code="weights-differ",
        )
    return calibrations


def select(calibrations: Sequence[AnyCalibration], wanted: Mapping[str, Any]) -> AnyCalibration:
    """Pick the calibration that has the `wanted` settings. Refuse if none has them, or several do."""
    unknown = sorted(set(wanted) - set(_SELECTORS))
    if unknown:
        raise CalibrationError(
            f"A calibration is chosen by {', '.join(_SELECTORS)}, not by {unknown}. Constructor arguments "
            "go in init_args.",
            code="bad-setting",
        )
    matches = [calibration for calibration in calibrations if _has_settings(calibration, wanted)]
    if len(matches) != 1:
        listed = "; ".join(map(_describe_selectors, calibrations))
        raise CalibrationError(
            f"{len(matches)} of the stored calibrations match. Choose one, for example by alpha or "
            f'name ("" for none): {listed}.',
            code="no-matching-calibration",
        )
    return matches[0]


def _has_settings(calibration: AnyCalibration, wanted: Mapping[str, Any]) -> bool:
    return all(_is_match(value, setting_of(calibration, name)) for name, value in wanted.items())


def _is_match(wanted: Any, stored: Any) -> bool:
    """Tell whether a stored setting is the wanted one. None asks for any value, and "" for no value."""
    if wanted is None:
        return True
    if wanted == "" and stored is None:
        return True
    return wanted == stored


def _describe_selectors(calibration: AnyCalibration) -> str:
    """List the settings that a calibration can be chosen by, as keywords."""
    return ", ".join(f"{name}={setting_of(calibration, name)!r}" for name in _SELECTORS)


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
    """Load the `Calibration`, or `MultilabelCalibration`, that is stored for a checkpoint's weights.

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
    if checkpoint_io is None and _is_json_file(path):
        return select([load_json(path)], which)
    from np_lightning.storage.checkpoint_files import read_checkpoint

    checkpoint = read_checkpoint(path, weights_only, checkpoint_io)
    return select(stored_calibrations(checkpoint, path), which)


def _is_json_file(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".json") and os.path.isfile(path)
