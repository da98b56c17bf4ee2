// The types and loops that common/ needs from a CPU. A tile holds a few rows side by side, one to a
// vector lane: V is Vec, or Real for a single row. Real is double whatever the data's type, except
// in float32.cc.
#pragma once

#include "cpu/runtime/kernel.h"
#include "cpu/simd/vec.h"
#if !defined(JAXLAC_FLOAT32)
#include "cpu/runtime/chunks.h"
#endif

namespace jaxlac {
namespace {

#define JAXLAC_ROUTINE
#define JAXLAC_LONG_ROUTINE
#define JAXLAC_UNROLL _Pragma("GCC unroll 12")
#define JAXLAC_EACH(k, count) for (int64_t k = 0; k < (count); ++k)

using Index = int64_t;
template <class V>
using Array = V*;

// An input along the ordered axis. A constant one is stored once, which keeps the cache free.
template <class V>
struct Broadcast {
  V* data;
  int64_t mask = -1;

  JAXLAC_INLINE V& operator[](int64_t k) const {
    return *reinterpret_cast<V*>(reinterpret_cast<char*>(data) + (k * sizeof(V) & mask));
  }
  int64_t stored(int64_t n) const { return mask ? n : 1; }
  void store_like(const Broadcast& other) { mask = other.mask; }
  void expand(int64_t n) {
    for (int64_t k = stored(n); k < n; ++k) data[k] = data[0];
    mask = -1;
  }
};

// Coordinates [begin, end) that the sweep has still to visit, and the round they have reached.
struct Range {
  int32_t begin, end, round;
};

struct Workspace {
  Range* ranges;
  bool was_attempted = false;  // whether the fast Newton rounds have already failed on these rows
};

// A CPU lane visits every coordinate of its row, so there is nothing to reduce.
template <class Flag>
JAXLAC_INLINE Flag any_in_row(Flag found) {
  return found;
}

template <class Flag>
JAXLAC_INLINE bool any_row(Flag found) {
  return any(found);
}

}  // namespace
}  // namespace jaxlac
