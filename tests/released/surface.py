"""The public surface as plain data, so that a release's can be stored and compared with today's."""

import argparse
import inspect
import pkgutil
import re

import np_lightning as npl
from np_lightning import report
from np_lightning.cli.arguments import build_parser
from tests.commands import ok

_NAMED_IN_CONFIGS_AND_MESSAGES = (
    "cifar10.CIFAR10DataModule",
    "folder.ImageFolderDataModule",
    "images.load_image",
    "model.ImageClassifier",
)


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(cls):
    """Public methods with their parameters, and attributes with None; not those of other libraries."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("np_lightning")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    # scikit-learn generates the set_*_request methods.
    public = [name for name in names if re.fullmatch(r"(?!_|set_.*_request).*|__init__", name)]
    found = {name: getattr(cls, name, None) for name in sorted(public)}
    return {name: _parameters(m) if inspect.isroutine(m) else None for name, m in found.items()}


def python_names():
    names = [
        *(f"np_lightning.{name}" for name in npl.__all__),
        *(f"np_lightning.report.{name}" for name in report.__all__),
        *(f"np_lightning.vision.{name}" for name in _NAMED_IN_CONFIGS_AND_MESSAGES),
    ]
    surface = {}
    for name in names:
        thing = pkgutil.resolve_name(name)
        if inspect.isclass(thing):
            surface |= {name: None} | {f"{name}.{member}": p for member, p in _members(thing).items()}
        else:
            surface[name] = _parameters(thing)
    return surface


def names_on(objects):
    """As `python_names`, for named objects that calls return. Nobody builds those, so not `__init__`."""
    surface = {}
    for name, thing in objects.items():
        attributes = [key for key in getattr(thing, "__dict__", ()) if not key.startswith("_")]
        members = dict.fromkeys(sorted(attributes)) | _members(type(thing))
        surface |= {f"{name}.{member}": p for member, p in members.items() if member != "__init__"}
    return surface


def json_keys(output, prefix=""):
    """The path to every key of a command's JSON output."""
    if isinstance(output, list):
        return sorted({path for item in output for path in json_keys(item, prefix)})
    if not isinstance(output, dict):
        return []
    return [
        path for key, own in output.items() for path in (prefix + key, *json_keys(own, f"{prefix}{key}."))
    ]


def flags():
    """Each command's flags and positional arguments, with their defaults."""
    [commands] = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    surface = {
        f"{name} {flag}": [repr(action.default), action.required]
        for name, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
    ours = re.findall(r"--(?:model\.\w+|calibration\.\w+|out|resume|json|config)\b", ok("fit", "--help"))
    return surface | {f"fit {flag}": ["None", False] for flag in sorted(ours)}
