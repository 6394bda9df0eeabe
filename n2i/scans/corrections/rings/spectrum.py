"""How strong a detector's pattern is at each frequency of a patch, without taking the object for it.

The hard object is a stack of concentric layers, such as a battery. It fills the mean over the views with fine
stripes that run down all the rows. But those mirror each other about the axis, and a pattern does not.
"""

import math

import numpy as np

from n2i.scans.corrections.rings.pattern import WIDTH, Spectrum, some_patches
from n2i.scans.frames import Array

MEDIAN_SQUARE = 0.455  # of a standard normal variable
CHANCE = 10.0  # over the root of the samples: three standard errors of the logarithm of a median square
# The frequencies that share one variance, from the finest.
DOWN = (slice(4, None), slice(1, 4), slice(0, 1))
ACROSS = (slice(11, 16), slice(7, 11), slice(4, 7), slice(2, 4), slice(1, 2), slice(0, 1))
FINE = 3  # of those across
# The least ratio to the higher moments where the object may be. Over a half turn, a thing near the axis has
# 4.3 times as much of its displacement in the mean as in any of them.
PLAIN = 5.0
MOST_GROWTH = 25.0  # of the variance, to the next coarser band. What is only coarse is the object's outline
LEAKS = 0.003  # of the power of a slope across a patch, into the finer frequencies
MOST_EXCESS = 4.0


def pattern_spectrum(images: Array, mirrors: Array, layered: bool = False) -> Spectrum:
    """By how much the first of `images` [moment, row, column] exceeds the others, in its quieter patches.

    The object is stronger at coarser frequencies. Each takes the finer variance unless its own is plain. If
    the object is `layered`, what all the rows share is its own.
    """
    whole, odd = (np.square(some_patches(each)) for each in (images, images - mirrors))
    pattern = np.zeros(whole.shape[2:], np.float32)
    excess, above = np.ones_like(pattern), np.zeros(WIDTH)
    for down in (band for band in DOWN if band.start < len(pattern)):
        variance = 0.0
        for place, across in enumerate(ACROSS):
            band = np.stack([whole[:, :, down, across], odd[:, :, down, across]])
            activity = band[0, 2::2].mean(axis=(0, 2, 3))  # other moments than give `usual`, or it reads low
            is_quiet = activity <= np.median(activity)
            quiet, slope = band[:, :, is_quiet], np.median(whole[0, is_quiet, down, 1]) / MEDIAN_SQUARE
            powers = np.median(quiet, axis=(2, 3, 4)) / MEDIAN_SQUARE  # [whole or odd, moment]
            own, usual = powers[:, 0].min(), powers[0, 1::2].mean()
            finer, chance = max(variance, above[across.start]), math.exp(CHANCE / math.sqrt(quiet[0, 0].size))
            variance = min(finer, powers[0, 0])
            is_leak, is_first = own < LEAKS * slope, down.start > 0 and place < FINE and not finer
            is_plain = all(powers[:, 0] > max(PLAIN, chance) * powers[:, 1:].max(axis=1))
            if is_first:
                variance = own - usual if own > chance * usual and not is_leak else 0.0
            elif is_plain and not is_leak and (down.start > 0 or not layered):
                variance = max(own - 2 * usual, min(finer, own))
                variance = variance if place < FINE else min(variance, MOST_GROWTH * finer)
            pattern[down, across] = above[across] = variance
            excess[down, across] = np.clip((powers[0, 0] - variance) / (usual + 1e-20), 1, MOST_EXCESS)
    pattern[0, 0] = 0
    return Spectrum(pattern, excess)
