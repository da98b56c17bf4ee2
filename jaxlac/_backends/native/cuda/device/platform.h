// The types and loops that common/ needs from a GPU. A thread's tile is its own slice of one row:
// up to kItems coordinates in registers, or if kItems is 0 any number of them in scratch memory.
#pragma once

#include "team.h"

namespace jaxlac {
namespace {

using Index = int;
constexpr bool kInScratch = kItems == 0;

// An array stays in registers only if each index into it is a constant.
#if JAXLAC_ITEMS
#define JAXLAC_EACH(k, count)        \
  JAXLAC_UNROLL                      \
  for (Index k = 0; k < kItems; ++k) \
    if (k < (count))
#else
#define JAXLAC_EACH(k, count) _Pragma("unroll 1") for (Index k = 0; k < (count); ++k)
#endif

// In scratch memory the threads' k-th entries lie side by side, so a warp moves them together.
template <class T>
struct Array {
  T* start;
  JAXLAC_INLINE T& operator[](Index k) const {
    return start[kInScratch ? int64_t{k} * kBlockThreads : k];
  }
};

// Here an input is stored in full, even if it is constant.
template <class V>
struct Broadcast {
  Array<V> data;

  JAXLAC_INLINE V& operator[](Index k) const { return data[k]; }
  JAXLAC_INLINE Index stored(Index n) const { return n; }
  JAXLAC_INLINE void store_like(const Broadcast&) {}
  JAXLAC_INLINE void expand(Index) {}
};

struct Workspace {
  Index first;  // the place of coordinate 0 in the row
};

// A chunk is one coordinate, so nothing needs padding.
constexpr int kChunk = 1;

struct Values {
  const Vec* data;

  JAXLAC_INLINE Values(const Vec* start = nullptr) : data(start) {}
  JAXLAC_INLINE Vec operator[](int) const { return *data; }
};

struct Chunk {
  Index at;
  static constexpr int count = 1;

  JAXLAC_INLINE Chunk part(int, int) const { return *this; }
  JAXLAC_INLINE Values of(Array<Vec> array) const { return &array[at]; }
  JAXLAC_INLINE VecInt int_at(Array<VecInt> array, int) const { return array[at]; }
  JAXLAC_INLINE void put(Array<Vec> array, int, Vec value) const { array[at] = value; }
};

// It starts from the tile's first coordinate: a GPU does not narrow a round to the live ranges.
template <class V, class Work>
JAXLAC_INLINE void each_chunk(Index, Index end, Work work) {
  JAXLAC_EACH(k, end) work(Chunk{k});
}

template <class V, class... Unused>
JAXLAC_INLINE void pad(Unused...) {}
template <class T>
JAXLAC_INLINE void flatten_box(const T&) {}

}  // namespace
}  // namespace jaxlac
