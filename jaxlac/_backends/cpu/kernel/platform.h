// What the shared rules ask of a CPU. A tile holds a few rows side by side, one to a vector lane:
// V is Wide, or double for a row on its own. Arithmetic is in double whatever the data's type.
#pragma once

#include "elementary.h"
#include "job.h"

namespace jaxlac {
namespace {

#define JAXLAC_ROUTINE
#define JAXLAC_UNROLL _Pragma("GCC unroll 12")
#define JAXLAC_EACH(k, count) for (int64_t k = 0; k < (count); ++k)

using Index = int64_t;
template <class V>
using Array = V*;

// An input along the ordered axis. A constant one is stored once, which keeps the cache free.
template <class V>
struct Column {
  V* data;
  int64_t mask = -1;

  JAXLAC_INLINE V& operator[](int64_t k) const {
    return *reinterpret_cast<V*>(reinterpret_cast<char*>(data) + (k * sizeof(V) & mask));
  }
  int64_t stored(int64_t n) const { return mask ? n : 1; }
  void store_like(const Column& other) { mask = other.mask; }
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
  void* rest;  // the scratch memory after this tile's
};

// A lane sees the whole of its row, so what it has found holds for the row.
template <class Flag>
JAXLAC_INLINE Flag in_row(Flag found) {
  return found;
}

// Vectors in a strip. A few dozen slots of this size fit the first-level cache.
constexpr int kStrip = 16;

// Vectors that need not be aligned.
struct Values {
  const double* data;

  Values() : data(nullptr) {}
  JAXLAC_INLINE Values(const void* start) : data(static_cast<const double*>(start)) {}
  JAXLAC_INLINE Wide operator[](int j) const { return read<Wide>(data + j * kWidth); }
};

// `count` vectors of every array, from its double number `at`. In a single row the last one runs on
// past the coordinates that were asked for.
struct Strip {
  int64_t at;
  int count;

  JAXLAC_INLINE Strip part(int begin, int end) const { return {at + begin * kWidth, end - begin}; }
  JAXLAC_INLINE Values of(const void* array) const {
    return static_cast<const double*>(array) + at;
  }
  JAXLAC_INLINE WideInt integer(const void* array, int j) const { return bits(of(array)[j]); }
  JAXLAC_INLINE void put(void* array, int j, Wide value) const {
    write(static_cast<double*>(array) + at + j * kWidth, value);
  }
};

template <class V, class Work>
JAXLAC_INLINE void each_strip(int64_t begin, int64_t end, Work work) {
  for (int64_t at = begin * kLanes<V>; at < end * kLanes<V>; at += kStrip * kWidth) {
    const int64_t left = (end * kLanes<V> - at + kWidth - 1) / kWidth;
    work(Strip{at, left < kStrip ? static_cast<int>(left) : kStrip});
  }
}

// Fills the coordinates that a single row's last vector runs on to, by default with the last one.
template <class V, class T>
void pad(T* array, int64_t n, T value) {
  for (int64_t k = n; k < n + kWidth - kLanes<V>; ++k) array[k] = value;
}

template <class V, class T>
void pad(T* array, int64_t n) {
  pad<V>(array, n, array[n - 1]);
}

// Each row's greatest, from the greatest in each lane of its padded strips.
template <class V>
V greatest(Wide lanes) {
  if constexpr (kLanes<V> > 1) {
    return lanes;
  } else {
    double most = lane(lanes, 0);
    for (int i = 1; i < kWidth; ++i) most = max(lane(lanes, i), most);
    return most;
  }
}

}  // namespace
}  // namespace jaxlac
