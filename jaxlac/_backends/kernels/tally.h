// What a round finds out about a segment, and where it splits one.
#pragma once

#include "tile.h"

namespace jaxlac {
namespace {

template <class V>
struct Response {
  V y, rate, gap;  // as Response in rounds/search.py
};

// A segment's totals, from its end back to the current coordinate: Tally in rounds/trials.py.
template <class V>
struct Tally {
  V excess = {};  // its excesses share one sign and add up to its overshoot
  V mass = {}, rate = {}, gap = kInfinity, gap_rate = {};

  JAXLAC_INLINE void add(Mask<V> afresh, V clipped, const Response<V>& response) {
    if (worth_doing<V>(afresh)) {
      excess = pick(afresh, 0.0, excess), mass = pick(afresh, 0.0, mass);
      rate = pick(afresh, 0.0, rate), gap = pick(afresh, kInfinity, gap);
    }
    excess += clipped;
    meet(response, excess);
  }

  // All but the excess, which has the sign of `direction`.
  JAXLAC_INLINE void meet(const Response<V>& response, V direction) {
    mass += abs(response.y);
    rate = pick(response.gap == 0.0, rate + response.rate, rate);
    // With a free coordinate the gap is 0, and its rate is not needed.
    if (!worth_doing<V>(gap > 0.0)) return;
    const V behind = times_sign(response.gap, direction), distance = abs(response.gap);
    const Mask<V> nearer = (behind <= 0.0) & (distance <= gap);
    gap = pick(nearer, distance, gap);
    gap_rate = pick(nearer, response.rate, gap_rate);
  }

  JAXLAC_INLINE Mask<V> moving() const { return rate > 0.0; }
  JAXLAC_INLINE V slope() const { return pick(moving(), rate, gap_rate); }
  // The length of the Newton step; without a free coordinate, from where the first one frees.
  JAXLAC_INLINE V step() const { return abs(excess) / slope() + gap; }
  // Whether its sum is off by more than rounding, and some coordinate can mend that.
  JAXLAC_INLINE Mask<V> unbalanced(const Limits& limits) const {
    return (abs(excess) > limits.sum_tolerance * mass) & (gap < kInfinity);
  }
};

// Pins prefix k if the direction changes there. Returns whether a segment ends at k.
// `after` is the excess of the segment that follows.
template <class V>
JAXLAC_INLINE Mask<V> split(const Tile<V>& t, Index k, V after) {
  const V excess = t.excess[k], pin = t.pin[k];
  if (!worth_doing<V>(excess != 0.0)) return pin == pin;
  const Mask<V> turns = (pin != pin) & (excess != 0.0) & (times_sign(after, excess) <= 0.0);
  const V pinned = pick(turns, pick(excess > 0.0, t.prefix_upper[k], t.prefix_lower[k]), pin);
  t.pin[k] = pinned;
  return pinned == pinned;
}

}  // namespace
}  // namespace jaxlac
