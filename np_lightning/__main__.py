import sys

from np_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
