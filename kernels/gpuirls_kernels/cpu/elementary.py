"""exp and log as straight-line arithmetic, within two units in the last place, so that LLVM vectorizes their callers."""

import math

from gpuirls_kernels import primitives
from gpuirls_kernels.cpu.vectors import from_bits, to_bits
from gpuirls_kernels.target import Replacements

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_LN2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so small multiples are exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of log 2
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_OVERFLOWS, _UNDERFLOWS = 710.0, -746.0  # exp is infinite above the one, and zero below the other
_NEGLIGIBLE = -40.0  # below this, exp is lost in rounding beside one
_NEARLY_SUBNORMAL, _LIFT = 1e-300, 64  # a number under the one is first multiplied by 2^the other
_LIFTED = 2.0**_LIFT


def _reduced(x: float) -> tuple[float, float, float]:
    """e^x as (1 + fraction) * first * second: two powers of two, so that neither overflows alone.

    With x = k log 2 + r, the fraction is e^r - 1, by Taylor's series to r^13.
    """
    x = _OVERFLOWS if x > _OVERFLOWS else x  # unlike min and max, these leave NaN as it is
    x = _UNDERFLOWS if x < _UNDERFLOWS else x
    shifted = x * (1.0 / math.log(2.0)) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800)))))
    exponents = to_bits(shifted) - _ROUNDER_BITS + 2 * _EXPONENT_BIAS
    half = exponents >> 1
    return r + s * (even + r * odd), from_bits(half << _MANTISSA_BITS), from_bits((exponents - half) << _MANTISSA_BITS)


def _exp(x: float) -> float:
    fraction, first, second = _reduced(x)
    return (1.0 + fraction) * first * second


def _expm1(x: float) -> float:
    fraction, first, second = _reduced(x)
    return (fraction * first + (first - 1.0 / second)) * second if x > _NEGLIGIBLE else (-1.0 if x == x else x)


def _log(x: float) -> float:
    """With x = 2^k (1 + f), and 1 + f within a factor of root two of one: k log 2 + 2 atanh(f / (2 + f))."""
    small = x < _NEARLY_SUBNORMAL
    bits = to_bits(x * _LIFTED if small else x)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    f = from_bits(bits - (exponent << _MANTISSA_BITS)) - 1.0
    k = from_bits(exponent + _ROUNDER_BITS) - (_ROUNDER + _LIFT if small else _ROUNDER)
    t = f / (2.0 + f)
    s = t * t
    q = s * s
    even = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    odd = 2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17 + q * (2 / 21))))
    value = k * _LN2_HIGH + (f + (k * _LN2_LOW - t * (f - s * (even + s * odd))))
    at_the_edges = -math.inf if x == 0.0 else (x if x > 0.0 else math.nan)
    return value if (x > 0.0) & (x < math.inf) else at_the_edges


def _log1p(x: float) -> float:
    """log(u) for the rounded u = 1 + x, and the first-order term in what the rounding lost."""
    u = 1.0 + x
    lost = (x - (u - 1.0)) / u
    return _log(u) + (lost if lost == lost else 0.0)


REPLACEMENTS: Replacements = {
    primitives.exp: _exp,
    primitives.expm1: _expm1,
    primitives.log: _log,
    primitives.log1p: _log1p,
}
