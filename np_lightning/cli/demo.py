"""`np-lightning demo`."""

from argparse import Namespace

from np_lightning.cli.output import note, print_errors, print_json
from np_lightning.experiments.demo import M0, M1, run_demo


def run(args: Namespace) -> None:
    note(
        f"Training on handwritten digits, 0-4 (protected) against 5-9, with {1 - M0:.0%} and {M1:.0%} wrong "
        "labels..."
    )
    calibration, errors = run_demo(args.seed)
    if args.json:
        return print_json({**calibration.to_dict(), "true_errors": errors})
    print(f"Read back from the checkpoint:\n{calibration.brief()}")
    print_errors("Errors on unseen digits with true labels", errors)
    print(
        "\nThe original rule ignores the noise. The other two spend more of alpha to lower the type II error."
    )
