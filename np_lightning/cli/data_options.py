"""The options that say what the held-out data is, which the commands share."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from np_lightning.stats.problem.spelling import label_key, typed_label


def data_settings(args: Namespace, classes: Mapping[Any, Any] | None = None) -> dict[str, Any]:
    """`classes` maps a label as it is typed to the one that the calibration sees."""

    def label(text: str) -> Any:
        return (classes or {}).get(label_key(text), typed_label(text))

    settings: dict[str, Any] = {}
    if args.higher is not None:
        settings["higher"] = label(args.higher)
    if args.ignore:
        settings["ignore"] = [label(text) for text in args.ignore]
    if args.sampling_rates:
        pairs = [
            pair.replace(":", "=").rpartition("=") for pair in args.sampling_rates.strip("{}").split(",")
        ]
        try:
            settings["sampling_rates"] = {label(name.strip("\"' ")): float(rate) for name, _, rate in pairs}
        except ValueError:
            raise ValueError(f"--sampling-rates must be like 0=1,1=0.1, not {args.sampling_rates}.") from None
    return settings
