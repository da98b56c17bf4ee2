// The numbers of the shared rules, on a GPU: a Wide has one lane, of the data's own type. It is a
// class so that a literal in a formula takes that type, and does not make the formula a double one.
#pragma once

#define JAXLAC_INLINE __forceinline__
#define JAXLAC_ROUTINE __forceinline__
#define JAXLAC_UNROLL _Pragma("unroll")

namespace jaxlac {
using int64_t = long long;
}

#include "kernels/names.h"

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

using Own = Format<sizeof(Scalar)>;
using WideInt = Own::Bits;
using WideMask = bool;

// NVRTC has no constant expression for these two.
#define kInfinity Scalar(__int_as_float(0x7f800000))
#define kNan Scalar(__int_as_float(0x7fc00000))
constexpr Scalar kEpsilon = Scalar(1) / (int64_t{1} << Own::kDigits), kHuge = Own::kHuge;

struct Wide {
  Scalar raw;
  Wide() = default;
  JAXLAC_INLINE Wide(float x) : raw(x) {}
  JAXLAC_INLINE Wide(double x) : raw(static_cast<Scalar>(x)) {}
  JAXLAC_INLINE Wide(int x) : raw(static_cast<Scalar>(x)) {}
};

template <class V>
using Int = WideInt;
template <class V>
using Mask = bool;

#define JAXLAC_COMPARE(op) \
  JAXLAC_INLINE bool operator op(Wide a, Wide b) { return a.raw op b.raw; }
#define JAXLAC_ARITHMETIC(op)                                               \
  JAXLAC_INLINE Wide operator op(Wide a, Wide b) { return a.raw op b.raw; } \
  JAXLAC_INLINE void operator op## = (Wide & a, Wide b) { a = a op b; }
#define JAXLAC_LIBRARY(name) \
  JAXLAC_INLINE Wide name(Wide x) { return ::name(x.raw); }
// clang-format off
JAXLAC_COMPARE(<) JAXLAC_COMPARE(<=) JAXLAC_COMPARE(>) JAXLAC_COMPARE(>=)
JAXLAC_COMPARE(==) JAXLAC_COMPARE(!=)
JAXLAC_ARITHMETIC(+) JAXLAC_ARITHMETIC(-) JAXLAC_ARITHMETIC(*) JAXLAC_ARITHMETIC(/)
JAXLAC_LIBRARY(sqrt) JAXLAC_LIBRARY(floor) JAXLAC_LIBRARY(exp) JAXLAC_LIBRARY(expm1)
JAXLAC_LIBRARY(log) JAXLAC_LIBRARY(log1p) JAXLAC_LIBRARY(erf) JAXLAC_LIBRARY(erfc)

JAXLAC_INLINE Wide operator-(Wide a) { return -a.raw; }
// clang-format on
JAXLAC_INLINE Wide pow(Wide x, Wide q) { return ::pow(x.raw, q.raw); }
JAXLAC_INLINE Wide abs(Wide x) { return ::fabs(x.raw); }
JAXLAC_INLINE Wide to_float(Wide x) { return static_cast<float>(x.raw); }
JAXLAC_INLINE bool is_finite(Wide x) { return abs(x) < kInfinity; }

JAXLAC_INLINE Wide pick(bool mask, Wide yes, Wide no) { return mask ? yes.raw : no.raw; }
JAXLAC_INLINE WideInt pick_int(bool mask, WideInt yes, WideInt no) { return mask ? yes : no; }
// Both return b if either argument is NaN, which the rules rely on.
JAXLAC_INLINE Wide min(Wide a, Wide b) { return pick(a < b, a, b); }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return pick(a > b, a, b); }
JAXLAC_INLINE Wide clip(Wide x, Wide low, Wide high) { return min(max(x, low), high); }

// These concern one coordinate. For the whole row there is `in_row`.
JAXLAC_INLINE bool any(bool mask) { return mask; }
template <class V>
JAXLAC_INLINE bool worth_doing(bool mask) {
  return mask;
}
template <class V>
JAXLAC_INLINE bool everywhere() {
  return true;
}

template <class To, class From>
JAXLAC_INLINE To bit_cast(const From& x) {
  static_assert(sizeof(To) == sizeof(From), "a cast of bits keeps them all");
  To result;
  memcpy(static_cast<void*>(&result), &x, sizeof result);
  return result;
}

JAXLAC_INLINE WideInt bits(Wide x) { return bit_cast<WideInt>(x); }
JAXLAC_INLINE Wide from_bits(WideInt x) { return bit_cast<Wide>(x); }
JAXLAC_INLINE Wide times_sign(Wide x, Wide sign) { return pick(bits(sign) < 0, -x, x); }

// Beyond the type's range it is the nearest power that the type has.
JAXLAC_INLINE Scalar power_of_two(int exponent) {
  const int held = exponent > Own::kBias     ? Own::kBias
                   : exponent <= -Own::kBias ? 1 - Own::kBias
                                             : exponent;
  return from_bits(WideInt{Own::kBias + held} << Own::kDigits).raw;
}

}  // namespace
}  // namespace jaxlac
