"""Studies by name, and their settings."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from np_lightning.experiments.rows import Settings
from np_lightning.experiments.samples import load_spambase
from np_lightning.files import read_yaml, shipped_configs

# Imported on use, so that the simulations do not wait for torch.
PROTOCOLS = {
    "identity-score": "tabular:identity_score",
    "rules": "tabular:rules",
    "baselines": "loss_correction:baselines",
    "cifar10": "cifar:corrupted",
    "cifar10n": "cifar:crowd_labelled",
}

# Settings that shipped studies have gained, and lost, since a release. A folder goes on as it began.
_GAINED = ("other_budgets", "rules", "lasso", "default_kliep", "t_revision")
_LOST: Settings = {"fixed_kliep_width": 2.0, "revision_lr": 0.0001}


def study_names() -> list[str]:
    return sorted(file.stem for file in (shipped_configs() / "studies").glob("*.yaml"))


def load_study(
    study: str, overrides: Sequence[str] = (), data: str | None = None, labels: str | None = None
) -> Settings:
    """A shipped study's settings, or those in a YAML file, with `key.subkey=value` overrides."""
    file = shipped_configs() / "studies" / f"{study}.yaml" if study in study_names() else Path(study)
    if not file.is_file():
        raise ValueError(f"There is no study called {study!r}. Choose from: {', '.join(study_names())}.")
    settings = read_yaml(file)
    if not isinstance(settings, dict) or settings.get("protocol") not in PROTOCOLS:
        raise ValueError(f"{file} is not a study: it needs a protocol, one of {', '.join(PROTOCOLS)}.")
    settings = {"study": file.stem, "seed": 0, "threads": 1, **settings}
    if "recipe" in settings:
        beside = file.parent / settings["recipe"]
        settings["recipe"] = read_yaml(beside if beside.is_file() else shipped_configs() / settings["recipe"])
    for override in (*settings.pop("set", ()), *overrides):
        _override(settings, override)
    _check_types(settings)
    if "needs" in settings:
        if data is None:
            raise ValueError(f"{settings['study']} needs --data: {settings['needs']}.")
        if not Path(data).exists():
            raise FileNotFoundError(f"There is nothing at {data}. --data is {settings['needs']}.")
        settings |= {"data": data, "labels": labels}
    return settings


def _check_types(settings: Settings) -> None:
    """Each setting must have the type that it has in the shipped studies."""
    shipped: Settings = {"seed": 0, "threads": 1, **_LOST}
    for name in study_names():
        shipped |= read_yaml(shipped_configs() / "studies" / f"{name}.yaml")
    for key, value in settings.items():
        if key in shipped and key != "recipe" and type(value) is not type(shipped[key]):
            raise ValueError(f"The setting {key} must be like {shipped[key]!r}, not {value!r}.")


def _override(settings: Settings, override: str) -> None:
    dotted, equals, value = override.partition("=")
    *parents, key = dotted.split(".")
    section: Any = settings
    for parent in parents:
        section = section.get(parent) if isinstance(section, dict) else None
    # A recipe may gain keys, which its model or Trainer will check.
    if not equals or not isinstance(section, dict) or (key not in section | _LOST and not parents):
        raise ValueError(f"--set takes key=value, with a key among {', '.join(settings)}; not {override!r}.")
    try:
        section[key] = yaml.safe_load(value)
    except yaml.YAMLError:
        raise ValueError(f"The value in --set {override} is not valid YAML. Check its brackets.") from None


def as_begun(settings: Settings, saved: Settings) -> Settings:
    """The settings by which a folder with these `saved` ones goes on, so that it mixes no rows."""
    kept = {key: value for key, value in settings.items() if key in saved or key not in (*_GAINED, *_LOST)}
    return {key: saved[key] for key in _LOST if key in saved} | kept


def identity(settings: Settings) -> Settings:
    """All that results depend on. Data counts by its contents, since its path differs between machines."""
    described = {key: value for key, value in settings.items() if key not in ("data", "labels")}
    if "data" in settings:
        described["data_digest"] = hashlib.sha256(_data_bytes(settings)).hexdigest()
    return json.loads(json.dumps(described))


def _data_bytes(settings: Settings) -> bytes:
    if "recipe" not in settings:
        spambase = load_spambase(settings["data"])
        return spambase.x.tobytes() + spambase.y.tobytes()
    from np_lightning.experiments.cifar import crowd_labels_file
    from np_lightning.vision.cifar10_files import load_cifar10

    crowd = crowd_labels_file(settings).read_bytes() if "label_sets" in settings else b""
    return load_cifar10(settings["data"]).images.tobytes() + crowd
