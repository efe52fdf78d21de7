import runpy
import sys

from . import emulated

sys.argv = sys.argv[1:]
with emulated():
    runpy.run_path(sys.argv[0], run_name="__main__")
