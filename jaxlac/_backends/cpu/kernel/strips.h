// A tile's arrays as flat runs of vectors, which is how a cost's program sees them.
#pragma once

#include "elementary.h"

namespace jaxlac {
namespace {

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
