"""The paper's CIFAR-10 protocol: python scripts/replicate_cifar10.py --data DIR --repeats N --out DIR."""

import sys

from np_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["replicate", "cifar10", *sys.argv[1:]]))
