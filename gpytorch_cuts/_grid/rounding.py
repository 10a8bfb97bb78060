"""How far a coordinate may have been moved by the format that it was stored in."""

import numpy as np

FLOAT32_EPS = float(np.finfo(np.float32).eps)
#: A range under this share of a mode's size is noise, whatever the other modes do.
_NOISE_SHARE = 1e-9
#: A mode is narrow if its range is under this share of the widest mode's.
_NARROW_SHARE = 1e-3
#: What a rotation or other arithmetic in float64 leaves in a coordinate, as a share of the largest one.
_DOUBLE_NOISE = 1e-14


def largest_rounding(values: np.ndarray) -> np.ndarray:
    """A cheap upper bound on `rounding_error` for these values and their close neighbours."""
    return np.maximum(6e-6 * np.abs(values), 6e-7)


def rounding_error(values: np.ndarray, evident: bool = False) -> np.ndarray:
    """The error that each value would carry had it passed through float32 or 6-digit text; 0 if it cannot have.

    With `evident`, only values that use up the format's digits count: 0.5 fits any format and proves nothing.
    """
    size = np.abs(values)
    with np.errstate(all="ignore"):
        single = size.astype(np.float32)
        fits = single == size
        if evident:
            fits &= single.view(np.uint32) & 0xFF != 0
        error = np.where(fits, 2 * FLOAT32_EPS * size, 0.0)
        leading = 10.0 ** np.floor(np.log10(size))
        for last_digit in (1e-5 * leading, 1e-6 * leading, 1e-6):  # %.6g, %.6e and %.6f
            digits = size / last_digit
            fits = (np.abs(digits - np.rint(digits)) <= 1e-15 * digits) & (digits < 1e12)
            if evident:
                fits &= (np.rint(digits) % 100 != 0) & (digits > 100)
            error = np.where(fits, np.maximum(error, 0.51 * last_digit), error)
    return error


def node_tolerance(low: np.ndarray, high: np.ndarray, share: float) -> np.ndarray:
    """Per mode, `share` of its range; or of its size, where the range is itself no more than a rounding error."""
    size = np.maximum(np.abs(low), np.abs(high))
    width = high - low
    # A narrow range far from zero may be real, as with dates, so it must be narrow beside other modes too.
    is_constant = width <= np.minimum(share * size, np.maximum(_NOISE_SHARE * size, _NARROW_SHARE * width.max()))
    floor = _DOUBLE_NOISE * size.max()
    return np.where(is_constant | (width <= floor), np.maximum(share * size, floor), share * width)
