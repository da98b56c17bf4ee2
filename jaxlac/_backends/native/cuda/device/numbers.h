// The number types that common/ needs, on a GPU. A Vec has one lane, of the data's own type. It is
// a class so that a literal in a formula takes that type, and does not promote the formula to
// double.
#pragma once

#define JAXLAC_INLINE __forceinline__
#define JAXLAC_ROUTINE __forceinline__
// A copy at each of its uses would take most of the time to compile.
#define JAXLAC_LONG_ROUTINE __noinline__
#define JAXLAC_UNROLL _Pragma("unroll")

namespace jaxlac {
using int64_t = long long;
}

#include "common/constants.h"

namespace jaxlac {
namespace {

template <int kBytes>
struct Format;

template <>
struct Format<4> {
  using Bits = int;
  static constexpr int kDigits = 23, kBias = 127;
  static constexpr float kHuge = 0x1p127f;
};

template <>
struct Format<8> {
  using Bits = int64_t;
  static constexpr int kDigits = 52, kBias = 1023;
  static constexpr double kHuge = 0x1p1023;
};

using ScalarFormat = Format<sizeof(Scalar)>;
using VecInt = ScalarFormat::Bits;
using VecMask = bool;

// NVRTC has no constant expression for these two.
#define kInfinity Scalar(__int_as_float(0x7f800000))
#define kNan Scalar(__int_as_float(0x7fc00000))
constexpr Scalar kEpsilon = Scalar(1) / (int64_t{1} << ScalarFormat::kDigits),
                 kHuge = ScalarFormat::kHuge;

struct Vec {
  Scalar raw;
  Vec() = default;
  JAXLAC_INLINE Vec(float x) : raw(x) {}
  JAXLAC_INLINE Vec(double x) : raw(static_cast<Scalar>(x)) {}
  JAXLAC_INLINE Vec(int x) : raw(static_cast<Scalar>(x)) {}
};

template <class V>
using Int = VecInt;
template <class V>
using Mask = bool;

#define JAXLAC_COMPARE(op) \
  JAXLAC_INLINE bool operator op(Vec a, Vec b) { return a.raw op b.raw; }
#define JAXLAC_ARITHMETIC(op)                                            \
  JAXLAC_INLINE Vec operator op(Vec a, Vec b) { return a.raw op b.raw; } \
  JAXLAC_INLINE void operator op## = (Vec & a, Vec b) { a = a op b; }
#define JAXLAC_LIBRARY(name) \
  JAXLAC_INLINE Vec name(Vec x) { return ::name(x.raw); }
// clang-format off
JAXLAC_COMPARE(<) JAXLAC_COMPARE(<=) JAXLAC_COMPARE(>) JAXLAC_COMPARE(>=)
JAXLAC_COMPARE(==) JAXLAC_COMPARE(!=)
JAXLAC_ARITHMETIC(+) JAXLAC_ARITHMETIC(-) JAXLAC_ARITHMETIC(*) JAXLAC_ARITHMETIC(/)
JAXLAC_LIBRARY(sqrt) JAXLAC_LIBRARY(floor) JAXLAC_LIBRARY(exp) JAXLAC_LIBRARY(expm1)
JAXLAC_LIBRARY(log) JAXLAC_LIBRARY(log1p) JAXLAC_LIBRARY(erf) JAXLAC_LIBRARY(erfc)

JAXLAC_INLINE Vec operator-(Vec a) { return -a.raw; }
// clang-format on
JAXLAC_INLINE Vec pow(Vec x, Vec q) { return ::pow(x.raw, q.raw); }
JAXLAC_INLINE Vec abs(Vec x) { return ::fabs(x.raw); }
JAXLAC_INLINE Vec to_float(Vec x) { return static_cast<float>(x.raw); }
JAXLAC_INLINE bool is_nan(Vec x) { return x != x; }
JAXLAC_INLINE bool is_finite(Vec x) { return abs(x) < kInfinity; }

JAXLAC_INLINE Vec select(bool mask, Vec yes, Vec no) { return mask ? yes.raw : no.raw; }
JAXLAC_INLINE VecInt select_int(bool mask, VecInt yes, VecInt no) { return mask ? yes : no; }
// Both return b if either argument is NaN, which common/ relies on.
JAXLAC_INLINE Vec min(Vec a, Vec b) { return select(a < b, a, b); }
JAXLAC_INLINE Vec max(Vec a, Vec b) { return select(a > b, a, b); }
// Two instructions, where `min` and `max` would take four. A NaN still gives `low`.
JAXLAC_INLINE Vec clip(Vec x, Vec low, Vec high) {
  return ::fmin(::fmax(x.raw, low.raw), high.raw);
}

// These concern one coordinate. For whole rows there are `any_in_row` and `any_row`.
JAXLAC_INLINE bool any(bool mask) { return mask; }
template <class V>
JAXLAC_INLINE bool needs_update(bool mask) {
  return mask;
}
template <class V>
JAXLAC_INLINE bool all_true() {
  return true;
}

template <class To, class From>
JAXLAC_INLINE To bit_cast(const From& x) {
  static_assert(sizeof(To) == sizeof(From), "a cast of bits keeps them all");
  To result;
  memcpy(static_cast<void*>(&result), &x, sizeof result);
  return result;
}

JAXLAC_INLINE VecInt bits(Vec x) { return bit_cast<VecInt>(x); }
JAXLAC_INLINE Vec from_bits(VecInt x) { return bit_cast<Vec>(x); }
JAXLAC_INLINE Vec flip_sign(Vec x, Vec sign) { return select(bits(sign) < 0, -x, x); }

// Beyond the type's range it is the nearest power that the type has.
JAXLAC_INLINE Scalar power_of_two(int exponent) {
  const int held = exponent > ScalarFormat::kBias     ? ScalarFormat::kBias
                   : exponent <= -ScalarFormat::kBias ? 1 - ScalarFormat::kBias
                                                      : exponent;
  return from_bits(VecInt{ScalarFormat::kBias + held} << ScalarFormat::kDigits).raw;
}

}  // namespace
}  // namespace jaxlac
