"""`python -m gpuirls` is the `gpuirls` command."""

import sys

from gpuirls.cli import main

sys.exit(main())
