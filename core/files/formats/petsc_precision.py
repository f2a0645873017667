"""Tells PETSc's complex single precision from its doubles. Both take 8 bytes, and no header says.

As a double, the pair (4, 0) of singles reads 512. So the values themselves must tell.
"""

import numpy as np

# Beyond so many distinct values, more add no evidence.
_SAMPLE = 1000
# The last half of a double passes for an imaginary part once in five times.
_NO_CHANCE = 8
# The two parts of a complex number lie within this ratio.
_COMPARABLE = 2.0**24
# A double with a short mantissa is a count or a grid's step, and lies within this of 1.
_SHORT_RANGE = 1e15


def looks_complex_single(doubles: np.ndarray) -> bool:
    distinct = np.unique(doubles[doubles != 0][: 100 * _SAMPLE])[:_SAMPLE].astype(">f8")
    if not len(distinct):
        return False
    real, imaginary = distinct.view(">f4").reshape(-1, 2).T
    first, last = distinct.view(">u4").reshape(-1, 2).T
    if not (np.isfinite(real).all() and np.isfinite(imaginary).all()):
        return False
    if imaginary.any():
        return _are_parts(real, imaginary, last)
    if np.any(np.abs(np.log(np.abs(distinct))) > np.log(_SHORT_RANGE)):
        return True
    if _are_whole(distinct) and not _are_whole(real):
        return False
    # No double is rounded just where a single ends.
    if np.any(first & 0xFF):
        return True
    as_singles, as_doubles = ([_digits(value) for value in values] for values in (real, distinct))
    return max(as_singles) <= 3 and sum(as_singles) < sum(as_doubles)


def _are_parts(real: np.ndarray, imaginary: np.ndarray, words: np.ndarray) -> bool:
    both = (real != 0) & (imaginary != 0)
    ratios = np.abs(imaginary[both].astype(float) / real[both].astype(float))
    if np.any((ratios > _COMPARABLE) | (ratios < 1 / _COMPARABLE)):
        return False
    # A single that was widened to a double leaves 29 zeros there.
    widened = not np.any(words & 0x1FFFFFFF)
    are_round = not np.any(words & 0xFFFF)
    return not widened and (are_round or int(np.count_nonzero(imaginary)) >= _NO_CHANCE)


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def _digits(value: np.floating) -> int:
    return sum(map(str.isdigit, np.format_float_scientific(value).partition("e")[0]))
