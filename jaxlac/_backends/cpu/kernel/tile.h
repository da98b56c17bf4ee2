// A tile holds a few rows side by side, one to a vector lane.
// V is Wide, or double for a row on its own. Arithmetic is in double whatever the data's type.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxlac {
namespace {

// An input along the ordered axis. A constant one is stored once, which keeps the cache free.
template <class V>
struct Column {
  V* data;
  int64_t mask = -1;

  JAXLAC_INLINE V& operator[](int64_t k) const {
    return *reinterpret_cast<V*>(reinterpret_cast<char*>(data) + (k * sizeof(V) & mask));
  }
  int64_t stored(int64_t n) const { return mask ? n : 1; }
  void expand(int64_t n) {
    for (int64_t k = stored(n); k < n; ++k) data[k] = data[0];
    mask = -1;
  }
};

// Coordinates [begin, end) that the sweep has still to visit, and the round they have reached.
struct Range {
  int32_t begin, end, round;
};

// A projection's data. `rate` is 1 / weight.
template <class V>
struct Scores {
  Column<V> z, weight, rate;
};

// The Newton steps of the rounds without brackets. Steps are subtracted.
template <class V>
struct Steps {
  V* next;       // on a segment's first coordinate
  V* last;       // on every coordinate
  V* overshoot;  // on its first coordinate: by how much it is unbalanced, or 0
};

// The slopes of a piecewise-linear cost.
template <class V>
struct Treads {
  V *first, *last;   // just inside y_low and y_high
  V *below, *above;  // on each side of y
};

// What aiming.h works with. The first two start on each segment's first coordinate.
template <class V>
struct Aims {
  V *excess, *step;       // 0 for a segment that is not aimed, and for one that is not moving
  V *candidate, *weight;  // the weight is negative for a free coordinate
};

// The range that each prefix can take.
template <class V>
struct Reach {
  V *least, *most;
};

// What judging an answer finds at each coordinate.
template <class V>
struct Findings {
  V *value, *terms, *sums;
  V *before, *slope, *after;  // the slopes beside y and at it, for a cost that may kink
};

template <class V>
struct Sums {
  Column<V> terms, weights;
  V* result;
};

// Each array has the one meaning given here. A routine that borrows memory, to keep the cache free,
// does so through a view below, which says when that memory is not otherwise in use.
template <class V>
struct Tile {
  int64_t n;
  Column<V> lower, upper, prefix_lower, prefix_upper;
  V total;
  bool has_total;

  V* pin;                 // the pinned sum, or NaN
  V *trial, *low, *high;  // the search: a level, and its bracket
  Int<V>* outcome;
  V* excess;               // what the forward pass clipped off
  V *y, *rate, *gap;       // the response to the trials
  V *y_low, *y_high;       // the responses to the ends of the bracket
  V* answered;             // the trial that y responds to
  V *centre, *offset;      // a recentred z, and the level that was moved into it
  V *left, *right;         // the slopes on each side of y
  V *at_lower, *at_upper;  // the slopes at the bounds
  Int<V>*active, *tight;
  V* parameters[3];  // a projection's, which only a view can name
  struct {
    V *z, *weight, *rate, *lower, *upper, *trial;
  } finishing;  // the projection that gives another cost its last digits
  Range* ranges;
  void* rest;  // the scratch memory after this tile's

  Scores<V> scores() const { return {{parameters[0]}, {parameters[1]}, {parameters[2]}}; }
  // Until the search has brackets. The overshoots replace the excesses as those are tallied.
  Steps<V> steps() const { return {low, high, excess}; }
  // Between a backward pass, which uses up the excesses, and the next round.
  Aims<V> aims() const { return {excess, parameters[0], parameters[1], parameters[2]}; }
  // In a sweep over stairs, which has no rates or gaps, and once that is over.
  Treads<V> treads() const { return {parameters[0], parameters[1], rate, gap}; }
  Reach<V> reach() const { return {rate, gap}; }
  // Once y is final.
  Findings<V> findings() const { return {rate, gap, centre, y_low, offset, y_high}; }
  // A caller's pins and outcomes, before there is an active set.
  Int<V>* flags() const { return active; }
  // Once the search is over: its last trials, and three arrays' worth of memory.
  V* level() const { return trial; }
  void* spent_search() const { return low; }
  // In an operation that only adds up, and has no cost and no search.
  Sums<V> sums() const { return {{parameters[0]}, {parameters[1]}, excess}; }

  static constexpr int kArrays = 33;

  // An odd number of cache lines keeps the arrays out of each other's cache sets, and the spare
  // one lets a loop over a single row run on to a whole vector.
  static size_t array_bytes(int64_t n) { return ((n * sizeof(V) / 64 + 2) | 1) * 64; }
  static size_t bytes(int64_t n) {
    return kArrays * array_bytes(n) + (n * sizeof(Range) / 64 + 2) * 64;
  }

  Tile(int64_t length, void* scratch) : n(length) {
    char* next = static_cast<char*>(scratch);
    auto claim = [&](auto*&... arrays) {
      ((arrays = reinterpret_cast<std::decay_t<decltype(arrays)>>(next), next += array_bytes(n)),
       ...);
    };
    claim(lower.data, upper.data, prefix_lower.data, prefix_upper.data, pin, trial, low, high,
          outcome, excess, parameters[0], parameters[1], parameters[2], y, gap, active, tight,
          centre, offset, finishing.trial, rate, left, right, finishing.z, finishing.weight,
          finishing.rate, finishing.lower, finishing.upper, y_low, y_high, answered, at_lower,
          at_upper);
    ranges = reinterpret_cast<Range*>(next);
    rest = static_cast<char*>(scratch) + bytes(n);
  }
};

}  // namespace
}  // namespace jaxlac
