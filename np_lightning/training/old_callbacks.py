"""A callback that version 0.1.0 pickled, brought to today's form."""

from typing import Any

from np_lightning.scoring.options import ScoringOptions
from np_lightning.stats.settings import DEFAULT_PROTECTED, MULTILABEL
from np_lightning.training.calibrator import Calibrator
from np_lightning.training.spawn import SpawnRelay


def upgraded_callback(state: dict[str, Any]) -> dict[str, Any]:
    old = state["_calibrator"]
    settings, heads, reading = old.settings, old.heads, old.reading
    if heads is not None:
        about_heads = {"head_names": heads.names, "leave_out": heads.leave_out, "joint": heads.joint}
        settings = settings._replace(task=MULTILABEL, protected=DEFAULT_PROTECTED, **about_heads)
    options = ScoringOptions(reading.score_fn, reading.scores_from, reading.labels_from)
    return {name: value for name, value in state.items() if name != "_mailbox"} | {
        "_calibrator": Calibrator.of(settings, options, old.precision, old.name),
        "_relay": SpawnRelay(),
        "_forewarned": [],
    }
