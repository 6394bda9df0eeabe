"""The commands: parse, call, print."""

import os

from n2i.process_state import openmp_settings

os.environ.update(openmp_settings())  # a command owns its process
