"""What is pinned of each kind of result, as plain data: its numbers and names, never its wording."""

import hashlib
import json

import numpy as np

import np_lightning as npl


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def digest(values):
    """Stands for a long list of positions or decisions."""
    values = values if isinstance(values, list) else np.ravel(values).tolist()
    return f"{len(values)} values, {hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]}"


def pick(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def of_calibration(found):
    if found is None:
        return None
    if isinstance(found, npl.MultilabelCalibration):
        return pick(found, "head_names delta joint name") | {"heads": list(map(of_calibration, found))}
    facts = pick(found, "threshold rule alpha delta m0 m1 epsilon seed n0 n1 n_threshold audit_delta")
    facts |= pick(found, "type2 type2_interval ignore n_ignored name") | pick(
        found.coding, "protected mirrored"
    )
    if found.weighting:
        facts["weighting"] = pick(found.weighting, "audit groups masks sampling_rates")
        facts["approximate"] = bool(found.weighting.approximate)
    own = "name n0 n1 m0 m1 threshold type1 type1_interval type2 type2_interval"
    return facts | {"subgroups": [pick(part, own) for part in found.subgroups]}


def of_evaluation(found):
    facts = pick(found, "n n_ignored risk alpha broken p_value moved flagged flagged_before")
    parts = [[name, of_evaluation(part)] for name, part in found.parts.items()]
    return facts | pick(found, "type1 type1_interval type2 type2_interval") | {"parts": parts}


def of_plan(plan):
    facts = pick(plan, "margin alpha delta") | pick(
        plan.design, "kind pilot_draws sampling_rates fixed_counts"
    )
    return facts | {"positions": digest(plan.positions)}


def of_split(split):
    train, held_out = split
    rates = split.sampling_rates and sorted(split.sampling_rates.items())
    return {"train": digest(train), "held_out": digest(held_out), "sampling_rates": rates}


def of_data_module(data):
    groups = None if data.held_out_groups is None else digest(data.held_out_groups)
    rates = data.sampling_rates and sorted(data.sampling_rates.items())
    facts = {"labels": digest(data.held_out_labels), "groups": groups, "rates": rates}
    return of_split(data.split) | facts | {"state": data.state_dict()}


def of_band(band):
    return pick(band, "alpha type2 low high confidence")
