"""Every command's arguments. Standard library only, so that `--help` answers at once."""

import argparse

from np_lightning import __version__
from np_lightning.stats.rules import RULES
from np_lightning.stats.settings import DEFAULTS, FLAGS, number_or_several

_TABLE_OUT = "a .csv, .tsv, .xlsx or .parquet file (default: standard output)"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="np-lightning",
        description="Bound one kind of classification error when the labels are partly wrong.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, prints_result: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if prints_result:
            sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    demo = command("demo", "train, calibrate and reload a small model on noisy digits")
    demo.add_argument("--seed", type=int, default=0, help="of the noise and the training (default: 0)")
    command("fit", "train and calibrate an image model from a config")  # LightningCLI parses its arguments
    _calibrate(command("calibrate", "find a threshold for a table of scores, or for a checkpoint"))
    _audit(command("audit", "write a page or a sheet of labels to re-check", prints_result=False))
    _predict(command("predict", "decide on images with a checkpoint, or on a table of scores"))
    _evaluate(
        command("evaluate", "check a stored calibration against new scores; exit with 3 if it is broken")
    )
    _inspect(command("inspect", "say what a stored calibration promises"))
    _export(
        command("export", "write an image checkpoint as ONNX or a torch.export program", prints_result=False)
    )
    _replicate(command("replicate", "run one of the paper's studies"))
    return parser


def _table_options(parser: argparse.ArgumentParser, labelled: bool = True) -> None:
    group = parser.add_argument_group(
        "for a table (text, xlsx, ods, Parquet, Feather, Stata, npz; - for standard input)"
    )
    group.add_argument(
        "--score-column",
        default="score" if labelled else None,
        metavar="NAME",
        help=f"the scores (default: {'score, in any letter case' if labelled else 'as calibrated'})",
    )
    if labelled:
        group.add_argument(
            "--label-column", default="label", metavar="NAME", help="the labels (default: label)"
        )
        group.add_argument(
            "--protected",
            action="append",
            metavar="LABEL",
            help="the class not to miss; repeat for several (default: 0)",
        )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an xlsx or ods file")
    group.add_argument(
        "--encoding", metavar="NAME", help="of a text file that is not Unicode, such as cp1251"
    )
    group.add_argument(
        "--decimal", choices=".,", metavar="MARK", help="the decimal mark, where it is ambiguous"
    )


def _held_out_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a table of held-out scores and labels, or a checkpoint made by fit")
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="the checkpoint's config (default: the one beside it); --data.root and the like may follow",
    )
    _table_options(parser)
    parser.add_argument(
        "--higher", metavar="LABEL", help="the label that higher scores point to (default: the larger one)"
    )
    _about_items(parser)


def _about_items(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ignore", action="append", metavar="LABEL", help="a label that means unknown; repeat for several"
    )
    parser.add_argument(
        "--groups",
        "--group-column",
        metavar="COLUMN",
        help="the column of patients or the like, for --rule weighted",
    )
    parser.add_argument(
        "--sampling-rates",
        metavar="LABEL=RATE,...|COLUMN",
        help="the chance that an item entered the data: by label, such as 0=1,1=0.1, or a column's name",
    )


def _stored_calibration(
    parser: argparse.ArgumentParser, what: str = "a checkpoint, or a calibration's .json file"
) -> None:
    parser.add_argument("file", help=what)
    group = parser.add_argument_group("to choose among several calibrations in a checkpoint")
    group.add_argument("--alpha", type=float, help="choose the calibration with this alpha")
    group.add_argument("--name", help="choose the calibration with this name")


def _calibrate(parser: argparse.ArgumentParser) -> None:
    _held_out_source(parser)
    for name, options in FLAGS.items():
        default = f" (default: {DEFAULTS[name]})" if name in DEFAULTS else ""
        # No default of argparse's, since a checkpoint's own settings stand in for flags that are left out.
        parser.add_argument(f"--{name.replace('_', '-')}", **options | {"help": options["help"] + default})
    _subgroups_and_audit(parser)
    _heads(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="a .json file for the calibration, or a .ckpt file for a calibrated copy of the checkpoint",
    )


def _heads(parser: argparse.ArgumentParser) -> None:
    heads = parser.add_argument_group(
        "for a table with several findings per row",
        "Each head has the columns score_NAME and label_NAME; give other patterns as in --score-column "
        "'p_{}'. Label 1 is protected. --alpha, --m0, --m1 and --audit may differ, as in --alpha "
        "mass=.05,nodule=.1.",
    )
    heads.add_argument(
        "--heads", nargs="+", metavar="NAME", help="the findings, each of which gets a threshold"
    )
    heads.add_argument("--separately", action="store_true", help="each promise at delta, not all together")


def _subgroups_and_audit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--audit",
        action="append",
        metavar="FILE",
        help="the answers to an audit; repeat for several files, or for a second look",
    )
    parser.add_argument(
        "--subgroups",
        metavar="COLUMN",
        help="sites or the like, each of which gets the promise; noise goes as in --m0 north=.9,south=.95",
    )


def _evaluate(parser: argparse.ArgumentParser) -> None:
    _stored_calibration(parser)
    parser.add_argument("table", help="all the new scores so far, with their labels if there are any")
    _table_options(parser, labelled=False)
    parser.add_argument("--label-column", metavar="NAME", help="the labels (default: label, if there is one)")
    _about_items(parser)
    parser.set_defaults(higher=None)
    _subgroups_and_audit(parser)
    for name in ("m0", "m1"):
        parser.add_argument(f"--{name}", default=DEFAULTS[name], **FLAGS[name])
    parser.add_argument(
        "--risk",
        type=float,
        default=0.05,
        help="the chance of ever wrongly calling the promise broken (default: 0.05)",
    )


def _audit(parser: argparse.ArgumentParser) -> None:
    _held_out_source(parser)
    parser.add_argument("--budget", type=int, help="how many labels to re-check")
    parser.add_argument(
        "--second-look",
        action="append",
        metavar="FILE",
        help="in place of --budget: re-check the items whose answers differ from the label, or are blank",
    )
    parser.add_argument(
        "--rule",
        choices=RULES,
        metavar="RULE",
        help="the rule that you will calibrate with (default: a uniform draw, which suits them all)",
    )
    for name, kind in (("alpha", number_or_several), ("delta", float)):
        parser.add_argument(
            f"--{name}", type=kind, help=f"the {name} to aim the audit at; it implies --rule weighted"
        )
    parser.add_argument(
        "--epsilon", type=float, help="the share of protected items that the re-checker may miss"
    )
    parser.add_argument(
        "--subgroups", metavar="COLUMN", help="sites or the like, each of which gets the promise"
    )
    _heads(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the draw (default: 0)")
    parser.add_argument("--out", metavar="FILE", help=f"an .html page, or {_TABLE_OUT}")
    shown = parser.add_argument_group("what the re-checker sees")
    shown.add_argument("--instructions", metavar="TEXT", help="on the page, or in an xlsx sheet")
    shown.add_argument(
        "--classes",
        nargs="+",
        metavar="LABEL[=NAME]",
        help="names to show, as in 0=healthy 1=tumour; without labels, the classes to choose from",
    )
    shown.add_argument(
        "--columns",
        nargs="*",
        metavar="NAME",
        help="the table's columns to show (default: all but those that give the score or label away)",
    )
    shown.add_argument(
        "--root",
        metavar="DIR",
        help="where a table's paths of pictures or sounds start (default: its folder)",
    )
    shown.add_argument(
        "--copies", metavar="DIR", help="for a sheet: write the images here under neutral names"
    )


def _predict(parser: argparse.ArgumentParser) -> None:
    _stored_calibration(parser)
    parser.add_argument("inputs", nargs="+", help="image files and folders, or one table of scores")
    parser.add_argument("--out", metavar="FILE", help=_TABLE_OUT)
    parser.add_argument(
        "--skip-unreadable", action="store_true", help="name unreadable images in a warning and go on"
    )
    parser.add_argument(
        "--bit-depth",
        type=int,
        metavar="N",
        help="how many bits of 16-bit images hold the picture (default: as in training)",
    )
    _table_options(parser, labelled=False)


def _inspect(parser: argparse.ArgumentParser) -> None:
    _stored_calibration(parser)
    parser.add_argument("--report", metavar="FILE.html", help="also write a one-page offline report")
    parser.add_argument("--data-name", metavar="TEXT", help="what the report calls the held-out data")
    parser.add_argument(
        "--trust", action="store_true", help="let the checkpoint hold Python objects, which can run code"
    )


def _export(parser: argparse.ArgumentParser) -> None:
    _stored_calibration(parser, "a checkpoint made by fit")
    parser.add_argument("--out", metavar="FILE", required=True, help="a .onnx or .pt2 file")


def _replicate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study",
        help="example-2, simulation-1 to simulation-8, epsilon, spambase, spambase-baselines, "
        "cifar10, cifar10-tuned, cifar10n, or a YAML file",
    )
    parser.add_argument("--repeats", type=int, required=True, metavar="N", help="how many repetitions")
    parser.add_argument("--out", required=True, metavar="DIR", help="a killed run resumes from here")
    parser.add_argument("--data", metavar="PATH", help="spambase.data, or the CIFAR-10 folder")
    parser.add_argument("--labels", metavar="FILE", help="the CIFAR-10N table")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting, such as sizes=[200]",
    )
    parser.add_argument("--jobs", type=int, default=-1, help="parallel processes (default: one per core)")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--shard", metavar="I/K", help="run every K-th repetition from I, and do not merge")
    mode.add_argument("--merge", action="store_true", help="run nothing; write the results of what is there")
