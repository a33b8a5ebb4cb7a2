"""`np-lightning inspect`."""

from argparse import Namespace
from pathlib import Path

from np_lightning.cli.output import note, print_json
from np_lightning.cli.stored import load_stored
from np_lightning.files import check_output


def run(args: Namespace) -> None:
    check_output(args.report, [args.file])
    if args.report and Path(args.report).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report must end in .html, not {args.report}.")
    calibration = load_stored(args)
    if args.report:
        from np_lightning.report.page import write_report

        write_report(calibration, args.report, title=Path(args.file).name, data=args.data_name)
        note(f"The report is in {args.report}.")
    if args.json:
        print_json(calibration.to_dict())
    else:
        print(calibration)
