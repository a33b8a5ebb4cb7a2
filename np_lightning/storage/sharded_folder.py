"""The folder that FSDP writes in place of a file: the weights in shards, and all else in one small file."""

import dataclasses
import inspect
import pickle
import warnings
from enum import EnumMeta
from functools import reduce
from pathlib import Path, PurePath
from typing import Any

import torch
from torch.distributed import checkpoint as dcp

_WEIGHTS = ("state_dict", "model")  # under ModelParallelStrategy, and under FSDPStrategy
_INDEX_MODULES = ("torch.distributed.checkpoint.metadata", "torch.distributed.checkpoint.filesystem")
_INDEX_NAMES = {("torch", "Size"), ("torch.serialization", "_get_layout")}


class _IndexUnpickler(pickle.Unpickler):
    """The shards' index is a pickle, which torch would load whatever it holds."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "pathlib" and name.endswith("Path"):
            return PurePath
        if module in ("torch", "torch.serialization", *_INDEX_MODULES):
            found = super().find_class(module, name)
            is_record = dataclasses.is_dataclass(found) or isinstance(found, torch.dtype | EnumMeta)
            if is_record or (module, name) in _INDEX_NAMES:
                return found
        raise pickle.UnpicklingError(f"Unsupported global: {module}.{name}")


def read_shards(folder: Path, weights_only: bool) -> dict[str, Any]:
    """The whole state dict, on the CPU, without the optimizer's state."""
    with (folder / ".metadata").open("rb") as stream:
        index = (_IndexUnpickler if weights_only else pickle.Unpickler)(stream).load()
    places = {key: place for key, place in index.planner_data.items() if place[0] in _WEIGHTS}
    stored = {key: index.state_dict_metadata[key] for key in places}
    flat = {
        key: torch.empty(own.size, dtype=own.properties.dtype) if hasattr(own, "size") else None
        for key, own in stored.items()
    }

    class Reader(dcp.FileSystemReader):
        def read_metadata(self, *_: Any, **__: Any) -> Any:
            return index

    class Planner(dcp.DefaultLoadPlanner):
        def load_bytes(self, read_item: Any, value: Any) -> None:
            flat[read_item.dest_index.fqn] = torch.load(value, weights_only=weights_only)

    load = (
        dcp.load if "no_dist" in inspect.signature(dcp.load).parameters else dcp.load_state_dict
    )  # torch 2.6
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it is loading in one process
        try:
            load(flat, storage_reader=Reader(folder), planner=Planner(False, False), no_dist=True)
        except dcp.CheckpointException as error:  # which is no Exception
            raise next(iter(error.failures.values()))[0] from None
    weights: dict[Any, Any] = {}
    for key, (_, *parents, name) in places.items():
        reduce(lambda inner, parent: inner.setdefault(parent, {}), parents, weights)[name] = flat[key]
    return _with_lists(weights)


def _with_lists(value: Any) -> Any:
    """A module's extra state may nest. The index keeps a list's entries by their numbers."""
    if not isinstance(value, dict):
        return value
    inner = {key: _with_lists(own) for key, own in value.items()}
    return (
        [inner[at] for at in range(len(inner))] if inner and set(inner) == set(range(len(inner))) else inner
    )
