// What a round does at one coordinate: the clipped sum going forward, the split and tally going
// back.
#pragma once

#include "tile.h"

namespace jaxlac {
namespace {

template <class V>
struct Response {
  V y, rate, gap;  // as Response in rounds/search.py
};

// Equalities are pinned from the start.
template <class V>
void pin_equalities(const Tile<V> t, Mask<V> rows = everywhere<V>()) {
  for (int64_t k = 0; k < t.n; ++k) {
    const V pin = pick(t.prefix_lower[k] >= t.prefix_upper[k], t.prefix_upper[k], kNan);
    t.pin[k] = pick(rows, pin, t.pin[k]);
  }
  if (t.has_total) t.pin[t.n - 1] = t.total;
}

// The clipped running sum is base + local, where base is a bound or a rounded sum and local is
// small. Rounding then stays at the scale of the coordinates, however long the row.
template <class V>
struct RunningSum {
  V base = {}, local = {};

  // Returns what had to be clipped off.
  JAXLAC_INLINE V add(const Tile<V>& t, int64_t k, V y) {
    const V pin = t.pin[k];
    const Mask<V> pinned = pin == pin;
    const V low = pick(pinned, pin, t.prefix_lower[k]), high = pick(pinned, pin, t.prefix_upper[k]);
    const V room_below = low - base, room_above = high - base, reached = local + y;
    // Both hold only if the rooms are equal, as they are at a pin.
    const Mask<V> over = reached >= room_above, under = reached <= room_below;
    V excess = {};
    local = reached;
    if (worth_doing<V>(over | under)) {
      excess = pick(over, reached - room_above, pick(under, reached - room_below, 0.0));
      base = pick(over, high, pick(under, low, base));
      local = pick(over | under, 0.0, reached);
    }
    carry(k);
    return excess;
  }

  // Now and then, moves into base what it can hold of local.
  JAXLAC_INLINE void carry(int64_t k) {
    if (k % 8 != 7) return;
    const V sum = base + local;
    local -= sum - base;
    base = sum;
  }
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
    excess += clipped, mass += abs(response.y);
    rate = pick(response.gap == 0.0, rate + response.rate, rate);
    // With a free coordinate the gap is 0, and its rate is not needed.
    if (!worth_doing<V>(gap > 0.0)) return;
    const V behind = times_sign(response.gap, excess), distance = abs(response.gap);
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
JAXLAC_INLINE Mask<V> split(const Tile<V>& t, int64_t k, V after) {
  const V excess = t.excess[k], pin = t.pin[k];
  if (!worth_doing<V>(excess != 0.0)) return pin == pin;
  const Mask<V> turns = (pin != pin) & (excess != 0.0) & (times_sign(after, excess) <= 0.0);
  const V pinned = pick(turns, pick(excess > 0.0, t.prefix_upper[k], t.prefix_lower[k]), pin);
  t.pin[k] = pinned;
  return pinned == pinned;
}

}  // namespace
}  // namespace jaxlac
