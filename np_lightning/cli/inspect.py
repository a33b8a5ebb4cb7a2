"""`np-lightning inspect`."""

from argparse import Namespace
from pathlib import Path

from np_lightning.cli.output import check_output, note, print_result
from np_lightning.cli.stored import load_stored


def run(args: Namespace) -> None:
    check_output(args.report or None, [args.file], (".html", ".htm"))
    calibration = load_stored(args)
    if args.report:
        from np_lightning.report.page import write_report

        write_report(calibration, args.report, title=Path(args.file).name, data=args.data_name)
        note(f"The report is in {args.report}.")
    print_result(calibration, args.json, calibration.details())
