"""exp and log as straight-line arithmetic, within two units in the last place, so that LLVM vectorizes their callers."""

import math

from gpuirls_kernels.cpu.simd import from_bits, fused, to_bits

_LN2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so small multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def _reduced(x: float) -> tuple[float, float, float]:
    """e^x as (1 + fraction) * first * second: two powers of two, so that neither overflows alone."""
    x = 710.0 if x > 710.0 else (-746.0 if x < -746.0 else x)
    shifted = x * (1.0 / math.log(2.0)) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800)))))
    power = to_bits(shifted) - _ROUNDER_BITS + 2046
    half = power >> 1
    return r + s * (even + r * odd), from_bits(half << 52), from_bits((power - half) << 52)


def _exp(x: float) -> float:
    fraction, first, second = _reduced(x)
    return (1.0 + fraction) * first * second


def _expm1(x: float) -> float:
    fraction, first, second = _reduced(x)
    return (fraction * first + (first - 1.0 / second)) * second if x > -40.0 else (-1.0 if x == x else x)


def _log(x: float) -> float:
    small = x < 1e-300
    bits = to_bits(x * 2.0**64 if small else x)
    power = (bits - _ROOT_HALF_BITS) >> 52
    f = from_bits(bits - (power << 52)) - 1.0
    k = from_bits(power + _ROUNDER_BITS) - (_ROUNDER + 64.0 if small else _ROUNDER)
    t = f / (2.0 + f)  # log(1 + f) = 2 atanh(t)
    s = t * t
    q = s * s
    even = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    odd = 2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17 + q * (2 / 21))))
    value = k * _LN2_HIGH + (f + (k * _LN2_LOW - t * (f - s * (even + s * odd))))
    edge = -math.inf if x == 0.0 else (x if x > 0.0 else math.nan)
    return value if (x > 0.0) & (x < math.inf) else edge


def _log1p(x: float) -> float:
    u = 1.0 + x
    lost = (x - (u - 1.0)) / u
    return _log(u) + (lost if lost == lost else 0.0)


PRIMITIVES = {"exp": _exp, "expm1": _expm1, "log": _log, "log1p": _log1p, "fused": fused}
