"""The commands: parse, call, print."""

import atexit
import gc
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from n2i.process_state import library_settings

os.environ.update(library_settings())  # a command owns its process
if Path("/sys/kernel/mm/transparent_hugepage").is_dir():  # torch's large tensors then fault in far sooner
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
atexit.register(gc.freeze)  # or Python spends over a second on taking torch and Lightning apart

# pip's n2i.exe is a zip with a __main__.py, so Lightning would start more processes as `python -m __main__`.
if Path(getattr(sys.modules["__main__"], "__file__", "")).parts[-2:] == ("n2i.exe", "__main__.py"):
    sys.modules["__main__"].__spec__ = find_spec("n2i.__main__")
