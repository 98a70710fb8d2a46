"""`python -m covnet`, the same as the `covnet` command."""

import sys

from covnet.cli import main

sys.exit(main())
