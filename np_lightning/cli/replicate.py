"""`np-lightning replicate`."""

import re
from argparse import Namespace
from pathlib import Path

from np_lightning.experiments.budget_plot import plot_budgets
from np_lightning.experiments.results import beside_paper, summarise_rows
from np_lightning.experiments.runner import merge_runs, run_repetitions, saved_settings
from np_lightning.experiments.studies import load_study
from np_lightning.experiments.violins import plot_violins
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.stats.messages.phrasing import first_few
from np_lightning.tables.writer import write_table

_SHOWN = ["violation_rate", "paper_violation_rate", "type2", "paper_type2", "differs"]


def _repetitions(repeats: int, shard: str | None) -> range:
    parts = re.fullmatch(r"(\d+)/(\d+)", shard or "0/1")
    if repeats < 1 or not parts or int(parts[1]) >= int(parts[2]):
        raise CalibrationError(
            "--repeats must be at least 1, and --shard is I/K with I from 0 to K - 1.", code="bad-setting"
        )
    return range(int(parts[1]), repeats, int(parts[2]))


def run(args: Namespace) -> None:
    try:
        _replicate(args)
    except CalibrationError:
        raise
    except ValueError as error:  # a study's settings, data or folder
        raise CalibrationError(str(error), code="bad-study") from error


def _replicate(args: Namespace) -> None:
    out, repetitions = Path(args.out), _repetitions(args.repeats, args.shard)
    if not args.merge:
        run_repetitions(load_study(args.study, args.set, args.data, args.labels), repetitions, out, args.jobs)
    if args.shard:
        return
    settings = saved_settings(out)
    study = settings["study"]
    if study != Path(args.study).stem:
        raise CalibrationError(f"{out} holds the study {study}, not {args.study}.", code="bad-study")
    rows, missing = merge_runs(out, args.repeats)
    results = beside_paper(study, summarise_rows(rows)).round(6)
    write_table(out / "results.csv", list(results), results.itertuples(index=False))
    for error in ("type1", "type2"):
        plot_violins(rows[~rows["claim"].str.startswith("audit-")], error, out / f"{error}.png")
    if "other_budgets" in settings:
        plot_budgets(results, settings["audit_budget"], out / "budget.png")
    if args.json:
        print(results.to_json(orient="records"))
    else:
        varying = [
            key for key in results.columns[: results.columns.get_loc("method")] if results[key].nunique() > 1
        ]
        print(
            results[[*varying, "method", *_SHOWN]].to_string(
                index=False, na_rep="", float_format="{:.4g}".format
            )
        )
    if missing:
        raise CalibrationError(
            f"{len(missing)} of {args.repeats} repetitions are missing ({first_few(missing, 20)}), and the "
            "results leave them out. Run the study again without --merge to add them.",
            code="bad-study",
        )
