"""Sparing the package a pure function's work on arguments that it has met in an earlier test."""

import hashlib
import sys
from copy import copy

import numpy as np


def remember(patch, function, most):
    """Keeps the last `most` results for the package's own calls. A test that has imported it gets it bare."""
    results = {}

    def remembering(*arguments, **keywords):
        key = tuple(map(_hashable, (*arguments, *keywords, *keywords.values())))
        results[key] = result = results.pop(key) if key in results else function(*arguments, **keywords)
        if len(results) > most:
            del results[next(iter(results))]
        return copy(result)

    for name, module in list(sys.modules.items()):
        if name.startswith("n2i.") and vars(module).get(function.__name__) is function:
            patch.setattr(module, function.__name__, remembering)


def _hashable(value):
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    return value
