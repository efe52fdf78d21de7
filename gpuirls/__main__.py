import sys

from gpuirls.cli import main

sys.exit(main())
