// The threads that share a row: a warp or a block. All that passes between them passes here, and
// every thread of the team must make each of these calls.
#pragma once

#include "numbers.h"

namespace jaxlac {
namespace {

constexpr int kWarp = 32, kMostThreads = 512, kWarpRows = 4;
constexpr unsigned kWholeWarp = 0xffffffff;

JAXLAC_INLINE int team_size() { return kByWarp ? kWarp : blockDim.x; }
JAXLAC_INLINE int team_rank() { return kByWarp ? threadIdx.x % kWarp : threadIdx.x; }
JAXLAC_INLINE int64_t team_number() {
  return kByWarp ? int64_t{blockIdx.x} * kWarpRows + threadIdx.x / kWarp : int64_t{blockIdx.x};
}

// Whether any thread has found it.
JAXLAC_INLINE bool in_row(bool found) {
  return kByWarp ? __any_sync(kWholeWarp, found) : __syncthreads_or(found);
}

template <class T>
struct Words {
  unsigned each[sizeof(T) / sizeof(unsigned)];
};

template <class T>
JAXLAC_INLINE T from_lane(const T& own, int lane) {
  Words<T> words = bit_cast<Words<T>>(own);
  JAXLAC_UNROLL
  for (unsigned& word : words.each) word = __shfl_sync(kWholeWarp, word, lane & (kWarp - 1));
  return bit_cast<T>(words);
}

enum Way { kForward = 1, kBackward = -1 };

// The place of `index` among `count` when they are met that way, and also the reverse.
JAXLAC_INLINE int place(Way way, int index, int count) {
  return way == kForward ? index : count - 1 - index;
}

template <class T>
struct Scanned {
  T before, whole;
};

// T{} changes nothing, and a.then(b) joins a with the b that is met after it.
template <Way way, class T>
JAXLAC_INLINE T through_lane(T own, int count) {
  const int lane = threadIdx.x % kWarp;
#pragma unroll 1
  for (int reach = 1; reach < count; reach *= 2) {
    const T earlier = from_lane(own, lane - way * reach);
    if (place(way, lane, kWarp) >= reach) own = earlier.then(own);
  }
  return own;
}

constexpr int kMostWords = 24;
__shared__ unsigned mailbox[kMostThreads / kWarp][kMostWords];

// Joins the warps' totals, which their last lanes hold.
template <Way way, class T>
JAXLAC_INLINE Scanned<T> across_warps(const T& through) {
  static_assert(sizeof(T) <= sizeof mailbox[0], "raise kMostWords");
  const int lane = threadIdx.x % kWarp, warps = blockDim.x / kWarp;
  const int own = place(way, threadIdx.x / kWarp, warps);
  if (place(way, lane, kWarp) == kWarp - 1) memcpy(mailbox[own], &through, sizeof(T));
  __syncthreads();  // all have written
  T total = {};
  if (lane < warps) memcpy(static_cast<void*>(&total), mailbox[lane], sizeof(T));
  __syncthreads();  // all have read
  total = through_lane<kForward>(total, warps);
  Scanned<T> found = {from_lane(total, own - 1), from_lane(total, warps - 1)};
  if (own == 0) found.before = {};
  return found;
}

// What the threads before this one join to, and with `wants_whole` what they all do. That is one
// thread's result, so all get the same bits.
template <Way way, bool wants_whole = false, class T>
JAXLAC_INLINE Scanned<T> scan(const T& own) {
  const int lane = threadIdx.x % kWarp;
  const T through = through_lane<way>(own, kWarp);
  Scanned<T> found = {from_lane(through, lane - way), {}};
  if (place(way, lane, kWarp) == 0) found.before = {};
  if constexpr (!kByWarp) {
    const Scanned<T> warps = across_warps<way>(through);
    found = {warps.before.then(found.before), warps.whole};
  } else if constexpr (wants_whole) {
    found.whole = from_lane(through, place(way, kWarp - 1, kWarp));
  }
  return found;
}

template <class T>
JAXLAC_INLINE T join_all(const T& own) {
  return scan<kForward, true>(own).whole;
}

struct Greatest {
  Wide value = -kInfinity;
  JAXLAC_INLINE Greatest then(const Greatest& next) const { return {max(next.value, value)}; }
};

template <class V>
JAXLAC_INLINE Wide greatest(Wide own) {
  return join_all(Greatest{own}).value;
}

}  // namespace
}  // namespace jaxlac
