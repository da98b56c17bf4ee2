// The few operations that let one routine run on a double or on a vector of them.
//
// Everything in the kernel has internal linkage and uses no standard container: the linker must
// never merge a function built for one instruction set with its twin from another.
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

#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif

constexpr double kInfinity = __builtin_inf(), kNan = __builtin_nan(""), kEpsilon = 0x1p-52;
constexpr double kHuge = 0x1p1023;

typedef double Doubles __attribute__((vector_size(8 * kWidth)));
typedef float Floats __attribute__((vector_size(4 * kWidth)));
typedef uint64_t Words __attribute__((vector_size(8 * kWidth)));
using Integers = decltype(Doubles{} < Doubles{});

// The compilers' own vector types are wrapped so that a comparison can give a real mask register.
// Left to itself, GCC sometimes combines masks one lane at a time.
struct Wide {
  Doubles raw;
  Wide() = default;
  JAXLAC_INLINE Wide(Doubles x) : raw(x) {}
  JAXLAC_INLINE Wide(double x) : raw(x - Doubles{}) {}
};

struct WideInt {
  Integers raw;
  WideInt() = default;
  JAXLAC_INLINE WideInt(Integers x) : raw(x) {}
  JAXLAC_INLINE WideInt(int64_t x) : raw(x + Integers{}) {}
};

#if defined(__AVX512F__)
struct WideMask {
  __mmask8 raw;
};
#define JAXLAC_COMPARE(op, real, integer)                                    \
  JAXLAC_INLINE WideMask operator op(Wide a, Wide b) {                       \
    return {_mm512_cmp_pd_mask(a.raw, b.raw, real)};                         \
  }                                                                          \
  JAXLAC_INLINE WideMask operator op(WideInt a, WideInt b) {                 \
    return {_mm512_cmp_epi64_mask((__m512i)a.raw, (__m512i)b.raw, integer)}; \
  }
// A plain `and` lets the compiler fold one mask into the other's comparison.
JAXLAC_INLINE WideMask operator&(WideMask a, WideMask b) { return {__mmask8(a.raw & b.raw)}; }
JAXLAC_INLINE WideMask operator|(WideMask a, WideMask b) { return {_kor_mask8(a.raw, b.raw)}; }
JAXLAC_INLINE WideMask operator!(WideMask a) { return {_knot_mask8(a.raw)}; }
JAXLAC_INLINE bool any(WideMask mask) { return mask.raw; }
JAXLAC_INLINE Doubles blend(WideMask mask, Doubles yes, Doubles no) {
  return _mm512_mask_blend_pd(mask.raw, no, yes);
}
JAXLAC_INLINE Wide min(Wide a, Wide b) { return Doubles(_mm512_maskz_min_pd(0xff, a.raw, b.raw)); }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return Doubles(_mm512_maskz_max_pd(0xff, a.raw, b.raw)); }
#else
struct WideMask {
  Integers raw;
};
#define JAXLAC_COMPARE(op, real, integer)                                         \
  JAXLAC_INLINE WideMask operator op(Wide a, Wide b) { return {a.raw op b.raw}; } \
  JAXLAC_INLINE WideMask operator op(WideInt a, WideInt b) { return {a.raw op b.raw}; }
JAXLAC_INLINE WideMask operator&(WideMask a, WideMask b) { return {a.raw & b.raw}; }
JAXLAC_INLINE WideMask operator|(WideMask a, WideMask b) { return {a.raw | b.raw}; }
JAXLAC_INLINE WideMask operator!(WideMask a) { return {~a.raw}; }
#if defined(__AVX2__)
JAXLAC_INLINE bool any(WideMask mask) { return _mm256_movemask_pd((__m256d)mask.raw); }
JAXLAC_INLINE Doubles blend(WideMask mask, Doubles yes, Doubles no) {
  return _mm256_blendv_pd(no, yes, (__m256d)mask.raw);
}
JAXLAC_INLINE Wide min(Wide a, Wide b) { return Doubles(_mm256_min_pd(a.raw, b.raw)); }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return Doubles(_mm256_max_pd(a.raw, b.raw)); }
#else
JAXLAC_INLINE bool any(WideMask mask) { return mask.raw[0] | mask.raw[1]; }
JAXLAC_INLINE Doubles blend(WideMask mask, Doubles yes, Doubles no) {
  return (Doubles)(((Integers)yes & mask.raw) | ((Integers)no & ~mask.raw));
}
JAXLAC_INLINE Wide min(Wide a, Wide b) { return a.raw < b.raw ? a.raw : b.raw; }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return a.raw > b.raw ? a.raw : b.raw; }
#endif
#endif

JAXLAC_COMPARE(<, _CMP_LT_OQ, _MM_CMPINT_LT)
JAXLAC_COMPARE(<=, _CMP_LE_OQ, _MM_CMPINT_LE)
JAXLAC_COMPARE(>, _CMP_GT_OQ, _MM_CMPINT_NLE)
JAXLAC_COMPARE(>=, _CMP_GE_OQ, _MM_CMPINT_NLT)
JAXLAC_COMPARE(==, _CMP_EQ_OQ, _MM_CMPINT_EQ)
JAXLAC_COMPARE(!=, _CMP_NEQ_UQ, _MM_CMPINT_NE)
JAXLAC_INLINE void operator&=(WideMask& a, WideMask b) { a = a & b; }
JAXLAC_INLINE void operator|=(WideMask& a, WideMask b) { a = a | b; }

#define JAXLAC_ARITHMETIC(Type, op)                                         \
  JAXLAC_INLINE Type operator op(Type a, Type b) { return a.raw op b.raw; } \
  JAXLAC_INLINE void operator op## = (Type & a, Type b) { a = a op b; }
JAXLAC_ARITHMETIC(Wide, +)
JAXLAC_ARITHMETIC(Wide, -)
JAXLAC_ARITHMETIC(Wide, *)
JAXLAC_ARITHMETIC(Wide, /)
JAXLAC_ARITHMETIC(WideInt, +)
JAXLAC_ARITHMETIC(WideInt, -)
JAXLAC_ARITHMETIC(WideInt, &)
JAXLAC_ARITHMETIC(WideInt, |)
JAXLAC_ARITHMETIC(WideInt, ^)
JAXLAC_INLINE Wide operator-(Wide a) { return -a.raw; }
JAXLAC_INLINE WideInt operator<<(WideInt a, int by) { return a.raw << by; }
JAXLAC_INLINE WideInt operator>>(WideInt a, int by) { return a.raw >> by; }

// V is double or Wide; these are its integers and its conditions.
template <class V>
constexpr int kLanes = sizeof(V) / 8;
template <class V>
using Int = std::conditional_t<kLanes<V> == 1, int64_t, WideInt>;
template <class V>
using Mask = std::conditional_t<kLanes<V> == 1, bool, WideMask>;

template <class V>
JAXLAC_INLINE Mask<V> everywhere() {
  return !Mask<V>{};
}

// pick(mask, yes, no) is mask ? yes : no. Both min and max return b if either argument is NaN.
JAXLAC_INLINE Wide pick(WideMask mask, Wide yes, Wide no) { return blend(mask, yes.raw, no.raw); }
JAXLAC_INLINE WideInt pick_int(WideMask mask, WideInt yes, WideInt no) {
  return (Integers)blend(mask, (Doubles)yes.raw, (Doubles)no.raw);
}
JAXLAC_INLINE double pick(bool mask, double yes, double no) { return mask ? yes : no; }
JAXLAC_INLINE int64_t pick_int(bool mask, int64_t yes, int64_t no) {
  return no ^ ((yes ^ no) & -int64_t{mask});  // a branch here would be unpredictable
}
JAXLAC_INLINE double min(double a, double b) { return a < b ? a : b; }
JAXLAC_INLINE double max(double a, double b) { return a > b ? a : b; }
JAXLAC_INLINE bool any(bool mask) { return mask; }

// Guards work that changes nothing where the mask is off. A lone row gains by skipping it, which
// also shortens its chain of dependent operations; a vector would lose by the branch.
template <class V>
JAXLAC_INLINE bool worth_doing(Mask<V> mask) {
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

JAXLAC_INLINE int64_t bits(double x) { return read<int64_t>(&x); }
JAXLAC_INLINE WideInt bits(Wide x) { return (Integers)x.raw; }
JAXLAC_INLINE double from_bits(int64_t x) { return read<double>(&x); }
JAXLAC_INLINE Wide from_bits(WideInt x) { return (Doubles)x.raw; }

// For an exponent that a double can have.
JAXLAC_INLINE double power_of_two(int64_t exponent) { return from_bits((1023 + exponent) << 52); }

JAXLAC_INLINE double abs(double x) { return __builtin_fabs(x); }
JAXLAC_INLINE Wide abs(Wide x) { return from_bits(bits(x) & INT64_MAX); }

template <class V>
JAXLAC_INLINE Mask<V> is_finite(V x) {
  return abs(x) < kInfinity;
}

JAXLAC_INLINE Wide sqrt(Wide x) {
#if defined(__AVX512F__)
  return Doubles(_mm512_maskz_sqrt_pd(0xff, x.raw));
#elif defined(__AVX2__)
  return Doubles(_mm256_sqrt_pd(x.raw));
#else
  return Doubles{__builtin_sqrt(x.raw[0]), __builtin_sqrt(x.raw[1])};
#endif
}

JAXLAC_INLINE Wide floor(Wide x) {
#if defined(__AVX512F__)
  return Doubles(_mm512_maskz_roundscale_pd(0xff, x.raw, _MM_FROUND_FLOOR));
#elif defined(__AVX2__)
  return Doubles(_mm256_floor_pd(x.raw));
#else
  return Doubles{__builtin_floor(x.raw[0]), __builtin_floor(x.raw[1])};
#endif
}

JAXLAC_INLINE double to_float(double x) { return static_cast<float>(x); }
JAXLAC_INLINE Wide to_float(Wide x) {
  return __builtin_convertvector(__builtin_convertvector(x.raw, Floats), Doubles);
}

// x, negated where `sign` is negative.
JAXLAC_INLINE double times_sign(double x, double sign) { return x * __builtin_copysign(1, sign); }
JAXLAC_INLINE Wide times_sign(Wide x, Wide sign) {
#if defined(__AVX512F__)
  const auto x_bits = (__m512i)x.raw, sign_bits = (__m512i)sign.raw;
  return (Doubles)_mm512_ternarylogic_epi64(x_bits, sign_bits, _mm512_set1_epi64(INT64_MIN), 0x78);
#else
  return from_bits(bits(x) ^ (bits(sign) & INT64_MIN));
#endif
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
JAXLAC_INLINE Doubles zip(Doubles a, Doubles b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kStart + I / 2 + I % 2 * kWidth)...);
#else
  return __builtin_shuffle(a, b, Integers{(kStart + I / 2 + I % 2 * kWidth)...});
#endif
}

JAXLAC_INLINE void transpose(Doubles (&square)[kWidth]) {
  constexpr auto indices = std::make_index_sequence<kWidth>();
#pragma GCC unroll 3
  for (int reach = 1; reach < kWidth; reach *= 2) {
    Doubles next[kWidth];
#pragma GCC unroll 4
    for (int i = 0; i < kWidth / 2; ++i) {
      next[2 * i] = zip<0>(square[i], square[i + kWidth / 2], indices);
      next[2 * i + 1] = zip<kWidth / 2>(square[i], square[i + kWidth / 2], indices);
    }
#pragma GCC unroll 8
    for (int i = 0; i < kWidth; ++i) square[i] = next[i];
  }
}

}  // namespace
}  // namespace jaxlac
