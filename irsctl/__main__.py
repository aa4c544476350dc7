"""The `irsctl` command. `python -m irsctl` runs it too, for when the scripts folder is not on the PATH."""

import sys

from controller.cli import main

if __name__ == "__main__":
    sys.exit(main())
