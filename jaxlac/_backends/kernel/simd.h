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

typedef double Wide __attribute__((vector_size(8 * kWidth)));
typedef float WideFloat __attribute__((vector_size(4 * kWidth)));
typedef uint64_t WideBits __attribute__((vector_size(8 * kWidth)));
using WideInt = decltype(Wide{} < Wide{});

template <class V>
constexpr int kLanes = sizeof(V) / 8;
template <class V>
using Int = std::conditional_t<kLanes<V> == 1, int64_t, WideInt>;

constexpr double kInfinity = __builtin_inf(), kNan = __builtin_nan("");

template <class To, class From>
JAXLAC_INLINE To read(const From* source) {
  To value;
  __builtin_memcpy(&value, source, sizeof value);
  return value;
}

template <class To, class From>
JAXLAC_INLINE void write(To* target, From value) {
  __builtin_memcpy(target, &value, sizeof value);
}

template <class V>
JAXLAC_INLINE V splat(double x) {
  return x - V{};
}

template <class V>
JAXLAC_INLINE Int<V> splat_int(int64_t x) {
  return x + Int<V>{};
}

template <class V>
JAXLAC_INLINE Int<V> bits(V x) {
  return read<Int<V>>(&x);
}

template <class V>
JAXLAC_INLINE V from_bits(Int<V> x) {
  return read<V>(&x);
}

// A scalar `?:` often compiles to a branch, and the sweep's conditions are unpredictable.
template <class V, class Mask>
JAXLAC_INLINE V pick(Mask mask, V yes, V no) {
  if constexpr (kLanes<V> == 1) {
    const int64_t keep = -int64_t{mask != 0}, a = read<int64_t>(&yes), b = read<int64_t>(&no);
    const int64_t chosen = (a & keep) | (b & ~keep);
    return read<V>(&chosen);
  } else {
    return mask ? yes : no;
  }
}

// Both return b if either argument is NaN.
JAXLAC_INLINE double min(double a, double b) { return a < b ? a : b; }
JAXLAC_INLINE double max(double a, double b) { return a > b ? a : b; }
JAXLAC_INLINE bool any(int mask) { return mask; }

#if defined(__AVX512F__)
JAXLAC_INLINE Wide min(Wide a, Wide b) { return _mm512_maskz_min_pd(0xff, a, b); }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return _mm512_maskz_max_pd(0xff, a, b); }
JAXLAC_INLINE bool any(WideInt mask) { return _mm512_movepi64_mask((__m512i)mask); }
#elif defined(__AVX2__)
JAXLAC_INLINE Wide min(Wide a, Wide b) { return _mm256_min_pd(a, b); }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return _mm256_max_pd(a, b); }
JAXLAC_INLINE bool any(WideInt mask) { return _mm256_movemask_pd((__m256d)mask); }
#else
JAXLAC_INLINE Wide min(Wide a, Wide b) { return a < b ? a : b; }
JAXLAC_INLINE Wide max(Wide a, Wide b) { return a > b ? a : b; }
JAXLAC_INLINE bool any(WideInt mask) { return mask[0] | mask[1]; }
#endif

template <class V>
JAXLAC_INLINE V clip(V x, V low, V high) {
  return min(max(x, low), high);
}

JAXLAC_INLINE double abs(double x) { return __builtin_fabs(x); }
JAXLAC_INLINE Wide abs(Wide x) { return from_bits<Wide>(bits(x) & INT64_MAX); }

// x, negated where `sign` is negative.
template <class V>
JAXLAC_INLINE V times_sign(V x, V sign) {
  return from_bits<V>(bits(x) ^ (bits(sign) & INT64_MIN));
}

template <class V>
JAXLAC_INLINE auto lane(const V& x, int index) {
  if constexpr (kLanes<V> == 1) return x;
  else return +x[index];
}

template <class V, class T>
JAXLAC_INLINE void set_lane(V& x, int index, T value) {
  if constexpr (kLanes<V> == 1) x = value;
  else x[index] = value;
}

// Interleaves the lower (or upper) halves of a and b.
template <int kStart, size_t... I>
JAXLAC_INLINE Wide zip(Wide a, Wide b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kStart + I / 2 + I % 2 * kWidth)...);
#else
  return __builtin_shuffle(a, b, WideInt{(kStart + I / 2 + I % 2 * kWidth)...});
#endif
}

JAXLAC_INLINE void transpose(Wide (&square)[kWidth]) {
  constexpr auto indices = std::make_index_sequence<kWidth>();
#pragma GCC unroll 3
  for (int reach = 1; reach < kWidth; reach *= 2) {
    Wide next[kWidth];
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
