"""Our rules beside other libraries, on the scores of a finished cifar10 or cifar10n study."""

import argparse
from pathlib import Path

from np_lightning.experiments.peers import compare_peers

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="that study's --out folder")
    parser.add_argument("--draws", type=int, default=20, help="calibration sets per training")
    args = parser.parse_args()
    try:
        print(compare_peers(args.study, args.draws).round(6).to_csv(index=False), end="")
    except FileNotFoundError as error:
        parser.error(str(error))
