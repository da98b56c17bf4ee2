// SIMD wrappers, so that one routine runs on a number or on a vector of them.
//
// Everything in the kernel has internal linkage and uses no standard container: the linker must
// never merge two builds of a function for different instruction sets.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define JAXLAC_INLINE inline __attribute__((always_inline))

namespace jaxlac {
namespace {

// float32.cc computes in floats, and so has twice the lanes.
#if defined(JAXLAC_FLOAT32)
#define JAXLAC_BY_REAL(for_floats, for_doubles) for_floats
#else
#define JAXLAC_BY_REAL(for_floats, for_doubles) for_doubles
#endif
#define JAXLAC_REAL(intrinsic) JAXLAC_BY_REAL(intrinsic##_ps, intrinsic##_pd)

using Real = JAXLAC_BY_REAL(float, double);
using Bits = JAXLAC_BY_REAL(int32_t, int64_t);

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif
constexpr int kWidth = kVectorBytes / sizeof(Real);

constexpr Real kInfinity = __builtin_inf(), kNan = __builtin_nan("");
constexpr Real kEpsilon = JAXLAC_BY_REAL(0x1p-23, 0x1p-52),
               kHuge = JAXLAC_BY_REAL(0x1p127, 0x1p1023);
constexpr int64_t kSignBit = JAXLAC_BY_REAL(INT32_MIN, INT64_MIN);

typedef Real Reals __attribute__((vector_size(kVectorBytes)));
typedef float Floats __attribute__((vector_size(4 * kWidth)));
typedef uint64_t Words __attribute__((vector_size(kVectorBytes)));
using Integers = decltype(Reals{} < Reals{});

// The compilers' own vector types are wrapped so that a comparison can give a real mask register.
// Left to itself, GCC sometimes combines masks one lane at a time.
struct Vec {
  Reals raw;
  Vec() = default;
  JAXLAC_INLINE Vec(Reals x) : raw(x) {}
  JAXLAC_INLINE Vec(Real x) : raw(x - Reals{}) {}
};

struct VecInt {
  Integers raw;
  VecInt() = default;
  JAXLAC_INLINE VecInt(Integers x) : raw(x) {}
  JAXLAC_INLINE VecInt(int64_t x) : raw(static_cast<Bits>(x) + Integers{}) {}
};

#if defined(__AVX512F__)
struct VecMask {
  JAXLAC_BY_REAL(__mmask16, __mmask8) raw;
};
#define JAXLAC_COMPARE(op, real, integer)                                                \
  JAXLAC_INLINE VecMask operator op(Vec a, Vec b) {                                      \
    return {JAXLAC_BY_REAL(_mm512_cmp_ps_mask, _mm512_cmp_pd_mask)(a.raw, b.raw, real)}; \
  }                                                                                      \
  JAXLAC_INLINE VecMask operator op(VecInt a, VecInt b) {                                \
    return {JAXLAC_BY_REAL(_mm512_cmp_epi32_mask, _mm512_cmp_epi64_mask)(                \
        (__m512i)a.raw, (__m512i)b.raw, integer)};                                       \
  }
// A plain `and` lets the compiler fold one mask into the other's comparison.
JAXLAC_INLINE VecMask operator&(VecMask a, VecMask b) { return {decltype(a.raw)(a.raw & b.raw)}; }
JAXLAC_INLINE VecMask operator|(VecMask a, VecMask b) {
  return {JAXLAC_BY_REAL(_kor_mask16, _kor_mask8)(a.raw, b.raw)};
}
JAXLAC_INLINE VecMask operator!(VecMask a) {
  return {JAXLAC_BY_REAL(_knot_mask16, _knot_mask8)(a.raw)};
}
JAXLAC_INLINE bool any(VecMask mask) { return mask.raw; }
JAXLAC_INLINE Reals blend(VecMask mask, Reals yes, Reals no) {
  return JAXLAC_REAL(_mm512_mask_blend)(mask.raw, no, yes);
}
JAXLAC_INLINE Vec min(Vec a, Vec b) {
  return Reals(JAXLAC_REAL(_mm512_maskz_min)(-1, a.raw, b.raw));
}
JAXLAC_INLINE Vec max(Vec a, Vec b) {
  return Reals(JAXLAC_REAL(_mm512_maskz_max)(-1, a.raw, b.raw));
}
#else
struct VecMask {
  Integers raw;
};
#define JAXLAC_COMPARE(op, real, integer)                                      \
  JAXLAC_INLINE VecMask operator op(Vec a, Vec b) { return {a.raw op b.raw}; } \
  JAXLAC_INLINE VecMask operator op(VecInt a, VecInt b) { return {a.raw op b.raw}; }
JAXLAC_INLINE VecMask operator&(VecMask a, VecMask b) { return {a.raw & b.raw}; }
JAXLAC_INLINE VecMask operator|(VecMask a, VecMask b) { return {a.raw | b.raw}; }
JAXLAC_INLINE VecMask operator!(VecMask a) { return {~a.raw}; }
#if defined(__AVX2__)
JAXLAC_INLINE bool any(VecMask mask) { return JAXLAC_REAL(_mm256_movemask)((Reals)mask.raw); }
JAXLAC_INLINE Reals blend(VecMask mask, Reals yes, Reals no) {
  return JAXLAC_REAL(_mm256_blendv)(no, yes, (Reals)mask.raw);
}
JAXLAC_INLINE Vec min(Vec a, Vec b) { return Reals(JAXLAC_REAL(_mm256_min)(a.raw, b.raw)); }
JAXLAC_INLINE Vec max(Vec a, Vec b) { return Reals(JAXLAC_REAL(_mm256_max)(a.raw, b.raw)); }
#else
JAXLAC_INLINE bool any(VecMask mask) { return ((Words)mask.raw)[0] | ((Words)mask.raw)[1]; }
JAXLAC_INLINE Reals blend(VecMask mask, Reals yes, Reals no) {
  return (Reals)(((Integers)yes & mask.raw) | ((Integers)no & ~mask.raw));
}
JAXLAC_INLINE Vec min(Vec a, Vec b) { return a.raw < b.raw ? a.raw : b.raw; }
JAXLAC_INLINE Vec max(Vec a, Vec b) { return a.raw > b.raw ? a.raw : b.raw; }
#endif
#endif

JAXLAC_COMPARE(<, _CMP_LT_OQ, _MM_CMPINT_LT)
JAXLAC_COMPARE(<=, _CMP_LE_OQ, _MM_CMPINT_LE)
JAXLAC_COMPARE(>, _CMP_GT_OQ, _MM_CMPINT_NLE)
JAXLAC_COMPARE(>=, _CMP_GE_OQ, _MM_CMPINT_NLT)
JAXLAC_COMPARE(==, _CMP_EQ_OQ, _MM_CMPINT_EQ)
JAXLAC_COMPARE(!=, _CMP_NEQ_UQ, _MM_CMPINT_NE)
JAXLAC_INLINE void operator&=(VecMask& a, VecMask b) { a = a & b; }
JAXLAC_INLINE void operator|=(VecMask& a, VecMask b) { a = a | b; }

#define JAXLAC_ARITHMETIC(Type, op)                                         \
  JAXLAC_INLINE Type operator op(Type a, Type b) { return a.raw op b.raw; } \
  JAXLAC_INLINE void operator op## = (Type & a, Type b) { a = a op b; }
JAXLAC_ARITHMETIC(Vec, +)
JAXLAC_ARITHMETIC(Vec, -)
JAXLAC_ARITHMETIC(Vec, *)
JAXLAC_ARITHMETIC(Vec, /)
JAXLAC_ARITHMETIC(VecInt, +)
JAXLAC_ARITHMETIC(VecInt, -)
JAXLAC_ARITHMETIC(VecInt, &)
JAXLAC_ARITHMETIC(VecInt, |)
JAXLAC_ARITHMETIC(VecInt, ^)
JAXLAC_INLINE Vec operator-(Vec a) { return -a.raw; }
JAXLAC_INLINE VecInt operator<<(VecInt a, int by) { return a.raw << by; }
JAXLAC_INLINE VecInt operator>>(VecInt a, int by) { return a.raw >> by; }

// V is Real or Vec; these are its integers and its conditions.
template <class V>
constexpr int kLanes = sizeof(V) / sizeof(Real);
template <class V>
using Int = std::conditional_t<kLanes<V> == 1, Bits, VecInt>;
template <class V>
using Mask = std::conditional_t<kLanes<V> == 1, bool, VecMask>;

template <class V>
JAXLAC_INLINE Mask<V> all_true() {
  return !Mask<V>{};
}

// select(mask, yes, no) is mask ? yes : no. Both min and max return b if either argument is NaN.
JAXLAC_INLINE Vec select(VecMask mask, Vec yes, Vec no) { return blend(mask, yes.raw, no.raw); }
JAXLAC_INLINE VecInt select_int(VecMask mask, VecInt yes, VecInt no) {
  return (Integers)blend(mask, (Reals)yes.raw, (Reals)no.raw);
}
JAXLAC_INLINE Real select(bool mask, Real yes, Real no) { return mask ? yes : no; }
JAXLAC_INLINE int64_t select_int(bool mask, int64_t yes, int64_t no) {
  return no ^ ((yes ^ no) & -int64_t{mask});  // a branch here would be unpredictable
}
JAXLAC_INLINE Real min(Real a, Real b) { return a < b ? a : b; }
JAXLAC_INLINE Real max(Real a, Real b) { return a > b ? a : b; }
JAXLAC_INLINE bool any(bool mask) { return mask; }

// Whether to run a masked update. A single row skips it if the mask is off, which also shortens its
// chain of dependent operations. A vector always runs it, as a branch would cost more.
template <class V>
JAXLAC_INLINE bool needs_update(Mask<V> mask) {
  if constexpr (kLanes<V> == 1) return __builtin_expect(mask, false);
  else return true;
}

template <class V, class Low, class High>
JAXLAC_INLINE V clip(V x, Low low, High high) {
  return min(max(x, low), high);
}

template <class To, class From>
JAXLAC_INLINE To read(const From* source) {
  To value;
  __builtin_memcpy(static_cast<void*>(&value), source, sizeof value);
  return value;
}

template <class To, class From>
JAXLAC_INLINE void write(To* target, From value) {
  __builtin_memcpy(target, &value, sizeof value);
}

JAXLAC_INLINE Bits bits(Real x) { return read<Bits>(&x); }
JAXLAC_INLINE VecInt bits(Vec x) { return (Integers)x.raw; }
JAXLAC_INLINE Real from_bits(Bits x) { return read<Real>(&x); }
JAXLAC_INLINE Vec from_bits(VecInt x) { return (Reals)x.raw; }

// For an exponent that a double can have.
JAXLAC_INLINE double power_of_two(int64_t exponent) {
  const int64_t pattern = (1023 + exponent) << 52;
  return read<double>(&pattern);
}

JAXLAC_INLINE Real abs(Real x) { return JAXLAC_BY_REAL(__builtin_fabsf, __builtin_fabs)(x); }
JAXLAC_INLINE Vec abs(Vec x) { return from_bits(bits(x) & ~kSignBit); }

template <class V>
JAXLAC_INLINE Mask<V> is_finite(V x) {
  return abs(x) < kInfinity;
}

template <class V>
JAXLAC_INLINE Mask<V> is_nan(V x) {
  return x != x;
}

// x, negated where `sign` is negative.
JAXLAC_INLINE Real flip_sign(Real x, Real sign) {
  return x * JAXLAC_BY_REAL(__builtin_copysignf, __builtin_copysign)(1, sign);
}
JAXLAC_INLINE Vec flip_sign(Vec x, Vec sign) {
#if defined(__AVX512F__)
  const auto x_bits = (__m512i)x.raw, sign_bits = (__m512i)sign.raw;
  return (Reals)_mm512_ternarylogic_epi64(x_bits, sign_bits, (__m512i)VecInt(kSignBit).raw, 0x78);
#else
  return from_bits(bits(x) ^ (bits(sign) & kSignBit));
#endif
}

// min(a, b) for a >= 0, or a if b is negative or NaN.
template <class V>
JAXLAC_INLINE V min_if_nonnegative(V a, V b) {
#if defined(__AVX512F__)
  // As unsigned integers, negative numbers and NaN are the greatest. That saves a comparison.
  if constexpr (kLanes<V> > 1)
    return (Reals)JAXLAC_BY_REAL(_mm512_maskz_min_epu32, _mm512_maskz_min_epu64)(
        -1, (__m512i)a.raw, (__m512i)(b + V{}).raw);
#endif
  return select(b >= V{}, min(b + V{}, a), a);
}

template <class V>
JAXLAC_INLINE auto lane(const V& x, int index) {
  if constexpr (kLanes<V> == 1) return x;
  else return +x.raw[index];
}

template <class V, class T>
JAXLAC_INLINE void set_lane(V& x, int index, T value) {
  if constexpr (kLanes<V> == 1) x = value;
  else x.raw[index] = value;
}

// Interleaves the lower (or upper) halves of a and b.
template <int kStart, size_t... I>
JAXLAC_INLINE Reals zip(Reals a, Reals b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kStart + I / 2 + I % 2 * kWidth)...);
#else
  return __builtin_shuffle(a, b, Integers{(kStart + I / 2 + I % 2 * kWidth)...});
#endif
}

// The last lane of a, and then all but the last of b.
template <size_t... I>
JAXLAC_INLINE Vec shifted(Vec a, Vec b, std::index_sequence<I...>) {
#if defined(__clang__)
  return Reals(__builtin_shufflevector(a.raw, b.raw, (kWidth - 1 + I)...));
#else
  return __builtin_shuffle(a.raw, b.raw, Integers{(kWidth - 1 + I)...});
#endif
}
JAXLAC_INLINE Vec shifted(Vec a, Vec b) {
  return shifted(a, b, std::make_index_sequence<kWidth>());
}

JAXLAC_INLINE int count_of(VecMask mask) {
#if defined(__AVX512F__)
  return __builtin_popcount(mask.raw);
#elif defined(__AVX2__)
  return __builtin_popcount(JAXLAC_REAL(_mm256_movemask)((Reals)mask.raw));
#else
  int count = 0;
  for (int i = 0; i < kWidth; ++i) count -= mask.raw[i];
  return count;
#endif
}

// Lane i of vector j becomes lane j of vector i.
JAXLAC_INLINE void transpose(Reals (&square)[kWidth]) {
  constexpr auto indices = std::make_index_sequence<kWidth>();
#pragma GCC unroll 4
  for (int stride = 1; stride < kWidth; stride *= 2) {
    Reals next[kWidth];
#pragma GCC unroll 8
    for (int i = 0; i < kWidth / 2; ++i) {
      next[2 * i] = zip<0>(square[i], square[i + kWidth / 2], indices);
      next[2 * i + 1] = zip<kWidth / 2>(square[i], square[i + kWidth / 2], indices);
    }
#pragma GCC unroll 16
    for (int i = 0; i < kWidth; ++i) square[i] = next[i];
  }
}

}  // namespace
}  // namespace jaxlac
