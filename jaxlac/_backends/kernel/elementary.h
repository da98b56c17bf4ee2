// Vector log, exp and pow, good to about two ulps. The C library has no portable vector forms.
#pragma once

#include "simd.h"

namespace jaxlac {
namespace {

constexpr double kLn2 = 0x1.62e42fefa39efp-1;
// ln 2 in two parts; the first times any exponent is exact.
constexpr double kLn2High = 0x1.62e42fee00000p-1, kLn2Low = 0x1.a39ef35793c76p-33;
// Adding this rounds to an integer, which then stands in the low bits.
constexpr double kRounder = 0x1.8p52;
constexpr double kLeastNormal = 0x1p-1022;

JAXLAC_INLINE Wide nearest_integer(Wide x) { return (x + kRounder) - kRounder; }

struct SplitLog {
  Wide exponent, rest;  // log x = exponent ln 2 + rest
};

// For finite, normal, positive x. With x = 2^e m, log m = 2 atanh(s) where s = (m - 1) / (m + 1).
JAXLAC_INLINE SplitLog split_log(Wide x) {
  const WideBits one = (WideBits)splat<Wide>(1), root_half = (WideBits)splat<Wide>(0.70710678);
  const WideBits biased = ((WideBits)x + (one - root_half)) >> 52;
  const Wide m = (Wide)((WideBits)x + one - (biased << 52));
  const Wide exponent = (Wide)(biased + (WideBits)splat<Wide>(kRounder)) - (kRounder + 1023);
  const Wide f = m - 1, s = f / (m + 1), u = s * s, v = u * u, w = v * v;
  // u < 0.03, so the first term left out is below 1e-17.
  const Wide series = ((2. / 3 + u * (2. / 5)) + v * (2. / 7 + u * (2. / 9))) +
                      w * (((2. / 11 + u * (2. / 13)) + v * (2. / 15 + u * (2. / 17))) +
                           w * (2. / 19 + u * (2. / 21)));
  return {exponent, f - s * (f - u * series)};
}

// 2^whole exp(r) for |r| <= ln(2) / 2, where the first Taylor term left out is below 1e-17.
JAXLAC_INLINE Wide scaled_exp(Wide whole, Wide r) {
  const Wide u = r * r, v = u * u;
  const Wide series =
      ((1. / 2 + r * (1. / 6)) + u * (1. / 24 + r * (1. / 120))) +
      v * (((1. / 720 + r * (1. / 5040)) + u * (1. / 40320 + r * (1. / 362880))) +
           v * ((1. / 3628800 + r * (1. / 39916800)) + u * (1. / 479001600 + r * (1. / 6227020800))));
  // The ends of this range give the bit patterns of 0 and of infinity.
  const Wide biased = clip(whole, splat<Wide>(-1023), splat<Wide>(1024)) + (kRounder + 1023);
  return (1 + (r + u * series)) * (Wide)((WideBits)biased << 52);
}

JAXLAC_INLINE Wide log(Wide x) {
  const SplitLog part = split_log(x);
  const Wide result = part.exponent * kLn2High + (part.rest + part.exponent * kLn2Low);
  return x < kLeastNormal ? splat<Wide>(-kInfinity) : result;
}

JAXLAC_INLINE Wide exp(Wide x) {
  x = clip(x, splat<Wide>(-800), splat<Wide>(800));
  const Wide whole = nearest_integer(x * (1 / kLn2));
  return scaled_exp(whole, (x - whole * kLn2High) - whole * kLn2Low);
}

// x^q for x >= 0 and q > 0. The exponent of x is multiplied exactly, so scale costs no digits.
JAXLAC_INLINE Wide pow(Wide x, Wide q) {
  const SplitLog part = split_log(x);
  const Wide q_high = from_bits<Wide>(bits(q) & -4096), product = q_high * part.exponent;
  const Wide rest = (q - q_high) * part.exponent * kLn2 + q * part.rest;
  const Wide whole = nearest_integer(product + rest * (1 / kLn2));
  const Wide result = scaled_exp(whole, (product - whole) * kLn2 + rest);
  return x < kLeastNormal ? Wide{} : x == kInfinity ? x : result;
}

}  // namespace
}  // namespace jaxlac
