"""The commands: parse, call, print."""

import atexit
import gc
import os

from n2i.process_state import openmp_settings

os.environ.update(openmp_settings())  # a command owns its process
atexit.register(gc.freeze)  # or Python spends over a second on taking torch and Lightning apart
