"""Root-finding on whole arrays."""

from collections.abc import Callable

import numpy as np

from irpnm_atoms.arrays import EPS, Array, Index, PerEntry, take

Equation = Callable[[Array, Index], tuple[Array, Array]]  # (x, which entries) ↦ (value, slope)
_MAGNITUDE = np.int64(2**63 - 1)


def halfway(low: Array, high: Array) -> Array:
    """The float with as many floats below it as above. Bisection by it ends within 64 steps at any scale."""
    ranks = [bits ^ ((bits >> 63) & _MAGNITUDE) for bits in (low.view(np.int64), high.view(np.int64))]
    middle = (ranks[0] >> 1) + (ranks[1] >> 1) + (ranks[0] & ranks[1] & 1)
    return (middle ^ ((middle >> 63) & _MAGNITUDE)).view(np.float64)


def rising_root(
    equation: Equation,
    target: Array,
    start: Array,
    ends: tuple[PerEntry, PerEntry],
    anchor: PerEntry,
    base: PerEntry,
) -> Array:
    """The x between the ends at which an increasing function meets the target, exact to rounding.

    The function has the value `base` at the finite end `anchor`. Newton's method runs on the logarithms
    of the distances from there, in which powers are straight lines. Bisection guards it.
    """
    result = np.empty_like(target)
    index: Index = slice(None)
    x, rise, entries = start, target - base, np.arange(target.size)
    low, high = (np.full_like(target, end) for end in ends)
    for iteration in range(100):
        value, slope = equation(x, index)
        excess, offset = value - target, x - anchor
        newton = excess / slope
        exact = np.abs(excess) <= 4 * EPS * np.abs(target)
        # Convergence is quadratic, so a step this small leaves an error below rounding.
        small = (np.abs(newton) <= 1e-9 * np.abs(offset)) & (np.abs(slope) < np.inf)
        small &= np.abs(excess) <= 1e-7 * np.abs(target)
        done = exact | small
        if iteration > 8:
            done |= np.nextafter(low, np.inf) >= high
            done |= (np.abs(newton) <= 2 * EPS * np.abs(x)) & (np.abs(slope) < np.inf)
        if done.any():
            result[index] = np.where(small, x - newton, x)
            if done.all():
                return result.clip(*ends)
            rest = np.flatnonzero(~done)
            index = entries = entries[rest]
            x, target, excess, offset, slope, low, high, anchor, rise = (
                take(part, rest) for part in (x, target, excess, offset, slope, low, high, anchor, rise)
            )
        # NaN comes from overflow, which lies beyond the root.
        above = (excess > 0) | (np.isnan(excess) & (offset > 0))
        low, high = np.where(above, low, x), np.where(above, x, high)
        trial = anchor + offset * np.exp(-np.log1p(excess / rise) * (rise + excess) / (offset * slope))
        wild = ~((trial > low) & (trial < high)) | (iteration > 30)
        if wild.any():
            plain = (x - excess / slope)[wild]
            usable = (
                (plain > low[wild])
                & (plain < high[wild])
                & (iteration < 8 or (iteration < 30 and iteration % 2 == 1))
            )
            trial[wild] = np.where(usable, plain, halfway(low[wild], high[wild]))
        x = trial
    result[index] = x
    return result


def sign_change(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The points at which a function changes the sign that it has at `low`."""
    sign = np.sign(function(low))
    for _ in range(64):
        middle = halfway(low, high)
        same = np.sign(function(middle)) == sign
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
