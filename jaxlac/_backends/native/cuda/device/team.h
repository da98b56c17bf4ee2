// The team of threads that shares a row: a part of a warp, or a thread block. These are its votes
// and scans. The teams of a warp run in lockstep, so every thread of the warp or block must make
// each of these calls: a branch around one must depend on `any_row` alone.
#pragma once

#include "numbers.h"

namespace jaxlac {
namespace {

constexpr unsigned kWholeWarp = 0xffffffff;

// How many of a warp's lanes belong to one row.
constexpr int kRowLanes = kByWarp ? kTeam : kWarp;

JAXLAC_INLINE int team_size() { return kByWarp ? kTeam : blockDim.x; }
JAXLAC_INLINE int team_rank() { return kByWarp ? threadIdx.x % kTeam : threadIdx.x; }
JAXLAC_INLINE int row_lane() { return threadIdx.x % kRowLanes; }
JAXLAC_INLINE int64_t team_number() {
  return kByWarp ? int64_t{blockIdx.x} * (kBlockThreads / kRowLanes) + threadIdx.x / kRowLanes
                 : int64_t{blockIdx.x};
}

// A bit for each of the row's lanes in this warp.
JAXLAC_INLINE unsigned lanes_with(bool found) {
  const unsigned all = __ballot_sync(kWholeWarp, found);
  return all >> (threadIdx.x % kWarp - row_lane()) & (kWholeWarp >> (kWarp - kRowLanes));
}

// Whether any thread has found it, in any of the rows that run in lockstep.
JAXLAC_INLINE bool any_row(bool found) {
  return kByWarp ? __any_sync(kWholeWarp, found) : __syncthreads_or(found);
}

// Whether any thread of this row has found it.
JAXLAC_INLINE bool any_in_row(bool found) {
  return kRowLanes == kWarp ? any_row(found) : lanes_with(found) != 0;
}

template <class T>
struct Words {
  unsigned each[sizeof(T) / sizeof(unsigned)];
};

template <class T, class Shuffle>
JAXLAC_INLINE T shuffled(const T& own, Shuffle shuffle) {
  Words<T> words = bit_cast<Words<T>>(own);
  JAXLAC_UNROLL
  for (unsigned& word : words.each) word = shuffle(word);
  return bit_cast<T>(words);
}

template <class T>
JAXLAC_INLINE T from_lane(const T& own, int lane) {
  return shuffled(own,
                  [&](unsigned word) { return __shfl_sync(kWholeWarp, word, lane, kRowLanes); });
}

enum Direction { kForward = 1, kBackward = -1 };

// `index` counted from the end at which a scan in this direction starts. It is its own inverse.
JAXLAC_INLINE int scan_position(Direction direction, int index, int count) {
  return direction == kForward ? index : count - 1 - index;
}

// From the lane that is `distance` earlier in a scan, or else the thread's own.
template <Direction direction, class T>
JAXLAC_INLINE T from_earlier(const T& own, int distance) {
  return shuffled(own, [&](unsigned word) {
    return direction == kForward ? __shfl_up_sync(kWholeWarp, word, distance, kRowLanes)
                                 : __shfl_down_sync(kWholeWarp, word, distance, kRowLanes);
  });
}

// The product of the values before a thread's, and of those with its own. One thread's `inclusive`
// has the same bits as the next one's `before`, and `whole` is the same in all.
template <class T>
struct Scanned {
  T before, inclusive, whole;
};

// An inclusive scan over the first `count` lanes. T is a monoid: T{} is the identity, and a.then(b)
// the product.
template <Direction direction, int count, class T>
JAXLAC_INLINE T warp_scan(T own) {
  JAXLAC_UNROLL
  for (int distance = 1; distance < count; distance *= 2) {
    const T earlier = from_earlier<direction>(own, distance);
    if (scan_position(direction, row_lane(), kRowLanes) >= distance) own = earlier.then(own);
  }
  return own;
}

constexpr int kMostWarps = kBlockThreads / kWarp, kMostWords = 24;
__shared__ unsigned warp_totals[kMostWarps][kMostWords];

// Scans the warps' totals, which their last lanes hold.
template <Direction direction, bool wants_all, class T>
JAXLAC_INLINE Scanned<T> across_warps(const T& inclusive) {
  static_assert(sizeof(T) <= sizeof warp_totals[0], "raise kMostWords");
  const int lane = row_lane(), warps = blockDim.x / kWarp;
  const int own = scan_position(direction, threadIdx.x / kWarp, warps);
  if (scan_position(direction, lane, kWarp) == kWarp - 1)
    memcpy(warp_totals[own], &inclusive, sizeof(T));
  __syncthreads();  // all have written
  T total = {};
  if (lane < warps) memcpy(static_cast<void*>(&total), warp_totals[lane], sizeof(T));
  __syncthreads();  // all have read
  total = warp_scan<kForward, kMostWarps>(total);
  Scanned<T> found = {from_lane(total, own - 1)};
  if (own == 0) found.before = {};
  if constexpr (wants_all)
    found.inclusive = from_lane(total, own), found.whole = from_lane(total, warps - 1);
  return found;
}

// A scan over the team. Without `wants_all` it finds only `before`.
template <Direction direction, bool wants_all = false, class T>
JAXLAC_INLINE Scanned<T> scan(const T& own) {
  const int position = scan_position(direction, row_lane(), kRowLanes);
  const T inclusive = warp_scan<direction, kRowLanes>(own);
  Scanned<T> found = {from_earlier<direction>(inclusive, 1), inclusive};
  if (position == 0) found.before = {};
  if constexpr (!kByWarp) {
    const Scanned<T> warps = across_warps<direction, wants_all>(inclusive);
    found = {warps.before.then(found.before), warps.before.then(inclusive), warps.whole};
    if (position == kWarp - 1) found.inclusive = warps.inclusive;
  } else if constexpr (wants_all) {
    found.whole = from_lane(inclusive, scan_position(direction, kRowLanes - 1, kRowLanes));
  }
  return found;
}

template <class T>
JAXLAC_INLINE T team_reduce(const T& own) {
  return scan<kForward, true>(own).whole;
}

struct Maximum {
  Vec value = -kInfinity;
  JAXLAC_INLINE Maximum then(const Maximum& next) const { return {max(next.value, value)}; }
};

template <class V>
JAXLAC_INLINE Vec row_max(Vec own) {
  return team_reduce(Maximum{own}).value;
}

}  // namespace
}  // namespace jaxlac
