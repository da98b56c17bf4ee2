// A tile in a thread's scratch memory.
#pragma once

#include "kernels/tile.h"

namespace jaxlac {
namespace {

// An odd number of cache lines keeps the arrays out of each other's cache sets, and the spare
// one lets a loop over a single row run on to a whole vector.
template <class V>
size_t array_bytes(int64_t n) {
  return ((n * sizeof(V) / 64 + 2) | 1) * 64;
}

template <class V>
size_t tile_bytes(int64_t n) {
  return Tile<V>::kArrays * array_bytes<V>(n) + (n * sizeof(Range) / 64 + 2) * 64;
}

template <class V>
Tile<V> tile_in(void* scratch, int64_t n, bool is_double) {
  Tile<V> t;
  t.n = t.length = n, t.is_double = is_double;
  char* next = static_cast<char*>(scratch);
  t.claim([&](auto*& array) {
    array = reinterpret_cast<std::decay_t<decltype(array)>>(next), next += array_bytes<V>(n);
  });
  t.ranges = reinterpret_cast<Range*>(next);
  t.rest = static_cast<char*>(scratch) + tile_bytes<V>(n);
  return t;
}

// Lets strips read the box.
template <class V>
void flatten_box(Tile<V>& t) {
  t.lower.expand(t.n), t.upper.expand(t.n);
  pad<V>(t.lower.data, t.n), pad<V>(t.upper.data, t.n);
}

// The Newton steps of the rounds without brackets. Steps are subtracted.
template <class V>
struct Steps {
  V* next;       // on a segment's first coordinate
  V* last;       // on every coordinate
  V* overshoot;  // on its first coordinate: by how much it is unbalanced, or 0
};

// Until the search has brackets. The overshoots replace the excesses as those are tallied.
template <class V>
Steps<V> steps_of(const Tile<V>& t) {
  return {t.low, t.high, t.excess};
}

// A caller's pins and outcomes, before there is an active set.
template <class V>
Int<V>* flags_of(const Tile<V>& t) {
  return t.active;
}

// Once the search is over: three arrays' worth of memory.
template <class V>
void* spent_search(const Tile<V>& t) {
  return t.low;
}

}  // namespace
}  // namespace jaxlac
