"""The settings that a run, a checkpoint with its config, offers to `resolve`.

There are two offers: the callback's arguments in the config, and the *request* of a stored calibration, which
is the settings that it was made with. `resolve` settles which of them, or of the typed flags, wins.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

from np_lightning.cli.output import note
from np_lightning.stats.inputs.labels import ignored_labels, protected_labels
from np_lightning.stats.messages.diagnostic import diagnose, warn
from np_lightning.stats.messages.phrasing import arg, named
from np_lightning.stats.records.coding import Label
from np_lightning.stats.resolving.resolve import CONFIG, REQUEST, SHEET, ResolvedSettings
from np_lightning.stats.results.multilabel import AnyCalibration
from np_lightning.stats.settings import FLAGS, SETTING_NAMES
from np_lightning.training.carry_over import predecessors
from np_lightning.training.naming import request_of

_ONLY_FOR_TRAINING = ("dataloader", "all_checkpoints", "verbose", "dry_run")
_ABOUT_THE_MODEL = ("name", "precision", "class_axis", "score_fn", "scores_from", "labels_from")


class TrainedRun(Protocol):
    """What either kind of run knows of the settings."""

    @property
    def typed_settings(self) -> Mapping[str, Any]:
        """The flags that name labels or keys, read as this run's data has them."""

    @property
    def config_settings(self) -> Mapping[str, Any]:
        """The settings of the config's calibration callback."""

    @property
    def retyped(self) -> Collection[str]:
        """The names of those that the command changed, as with --calibration.alpha."""

    @property
    def earlier_calibrations(self) -> Sequence[AnyCalibration]:
        """Those that the checkpoint holds."""


def settings_of_callback(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Keep those of the callback's arguments that still matter after training."""
    return {name: value for name, value in arguments.items() if name not in _ONLY_FOR_TRAINING}


def retyped_settings(config_options: Sequence[str]) -> list[str]:
    """Name the callback's settings that a command's options change in the config."""
    keys = [option.partition("=")[0] for option in config_options]
    return [key.split(".")[1] for key in keys if key.startswith("--calibration.")]


def with_offers_of_run(flags: ResolvedSettings, run: TrainedRun) -> ResolvedSettings:
    """Let a run offer its config, and the request of the stored calibration that the flags would replace."""
    settings = flags.replacing(**run.typed_settings)
    config = dict(run.config_settings)
    _note_what_a_sheet_overrules(settings, run)
    stated_flags = {name: value for name, value in flags.stated().items() if name in FLAGS}
    replaced = predecessors(run.earlier_calibrations, config | stated_flags)
    if not replaced:
        return settings.with_offer(CONFIG, config)

    if "protected" not in run.typed_settings:
        _warn_if_config_protects_other(config.get("protected"), replaced[0].coding.protected)
    if not config.get("protected"):
        # LightningCLI spells its default out, which the stored class must not yield to.
        config.pop("protected", None)
    settings = settings.with_offer(CONFIG, config)
    if len(replaced) > 1:  # no one request is meant
        return settings

    stored = request_of(replaced[0]).settings
    # A stored request is newer than the config, but not than what was typed into that just now.
    request = {name: value for name, value in stored.items() if name not in run.retyped}
    if config.get("ignore") is not None:  # a label that either calls unknown is so
        request["ignore"] = (*ignored_labels(stored["ignore"]), *ignored_labels(config["ignore"]))
    return settings.with_offer(REQUEST, request)


def _note_what_a_sheet_overrules(settings: ResolvedSettings, run: TrainedRun) -> None:
    for name in run.retyped:
        if settings.sources.get(name) is SHEET and settings[name] != run.config_settings.get(name):
            note(
                f"Note: the audit's {arg(name, settings[name])} is used, not --calibration.{name}. To change "
                f"it, give {named(name)}."
            )


def _warn_if_config_protects_other(in_config: Any, stored: tuple[Label, ...]) -> None:
    if not stored or in_config is None or protected_labels(in_config) == stored:
        return
    winner = "config" if in_config else "checkpoint"
    warn([diagnose("config-protects-other", config=in_config, stored=stored, winner=winner)])


def arguments_for_checkpoint(settings: ResolvedSettings) -> dict[str, Any]:
    """Pick what `calibrate_checkpoint` takes from the settings that some source gave."""
    accepted = {*SETTING_NAMES, *_ABOUT_THE_MODEL}
    return {name: value for name, value in settings.stated().items() if name in accepted}
