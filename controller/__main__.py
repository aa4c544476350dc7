"""`python -m controller` is `irsctl`, for when the scripts folder is not on the PATH."""

import sys

from controller.cli import main

sys.exit(main())
