"""`np-lightning replicate`: run a study's repetitions, and set their results beside the paper's.

A *shard*, I/K, runs every Kth repetition from the Ith, and stops there. `--merge` then sums up what all have
left in the folder.
"""

import re
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from np_lightning.experiments.budget_plot import plot_budgets
from np_lightning.experiments.results import beside_paper, summarise_rows
from np_lightning.experiments.runner import merge_runs, run_repetitions, saved_settings
from np_lightning.experiments.studies import load_study
from np_lightning.experiments.violins import plot_violins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import first_few
from np_lightning.tables.writer import write_table

_FIGURES_SHOWN = ["violation_rate", "paper_violation_rate", "type2", "paper_type2", "differs"]
_DECIMALS = 6
_MISSING_SHOWN = 20


def run(args: Namespace) -> None:
    try:
        _replicate(args)
    except CalibrationError:
        raise
    except ValueError as error:  # a study's settings, data or folder
        raise CalibrationError(str(error), code="bad-study") from error


def _replicate(args: Namespace) -> None:
    folder = Path(args.out)
    repetitions = _repetitions(args.repeats, args.shard)
    if not args.merge:
        study = load_study(args.study, args.set, args.data, args.labels)
        run_repetitions(study, repetitions, folder, args.jobs)
    if not args.shard:
        _sum_up(args, folder)


def _repetitions(repeats: int, shard: str | None) -> range:
    """Return the numbers of the repetitions to run: a shard's, or else all."""
    match = re.fullmatch(r"(\d+)/(\d+)", shard or "0/1")
    if match and repeats >= 1:
        index, n_shards = map(int, match.groups())
        if index < n_shards:
            return range(index, repeats, n_shards)
    raise CalibrationError(
        "--repeats must be at least 1, and --shard is I/K with I from 0 to K - 1.", code="bad-setting"
    )


def _sum_up(args: Namespace, folder: Path) -> None:
    """Write and print the results of the repetitions in the folder. Then refuse if any are missing."""
    settings = saved_settings(folder)
    study_name = settings["study"]
    if study_name != Path(args.study).stem:
        raise CalibrationError(f"{folder} holds the study {study_name}, not {args.study}.", code="bad-study")
    rows, missing = merge_runs(folder, args.repeats)
    results = beside_paper(study_name, summarise_rows(rows)).round(_DECIMALS)
    write_table(folder / "results.csv", list(results), results.itertuples(index=False))
    _plot(rows, results, settings, folder)
    if args.json:
        print(results.to_json(orient="records"))
    else:
        print(_as_text(results))
    if missing:
        raise CalibrationError(
            f"{len(missing)} of {args.repeats} repetitions are missing "
            f"({first_few(missing, _MISSING_SHOWN)}), and the results leave them out. Run the study again "
            "without --merge to add them.",
            code="bad-study",
        )


def _plot(rows: pd.DataFrame, results: pd.DataFrame, settings: Mapping[str, Any], folder: Path) -> None:
    """Draw the errors of the single repetitions, `rows`, and the `results` by budget if that was varied."""
    is_audit_claim = rows["claim"].str.startswith("audit-")
    for error in ("type1", "type2"):
        plot_violins(rows[~is_audit_claim], error, folder / f"{error}.png")
    if "other_budgets" in settings:
        plot_budgets(results, settings["audit_budget"], folder / "budget.png")


def _as_text(results: pd.DataFrame) -> str:
    """Lay out the main figures, with those of the study's conditions that vary."""
    conditions = results.columns[: results.columns.get_loc("method")]
    varying = [condition for condition in conditions if results[condition].nunique() > 1]
    shown = results[[*varying, "method", *_FIGURES_SHOWN]]
    return shown.to_string(index=False, na_rep="", float_format="{:.4g}".format)
