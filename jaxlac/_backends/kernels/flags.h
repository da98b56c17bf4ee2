// The flags of an active set, and how far an answer is from them: the rules of scans/settle.py and
// scans/misfit.py, which explain them.
#pragma once

#include "tile.h"

namespace jaxlac {
namespace {

template <class V>
struct Slopes {
  V left, right;
};

// What holds coordinate k. `slopes(k)` gives the cost's slopes on each side of y[k].
template <class V, class SlopesAt>
JAXLAC_INLINE Int<V> held_by(const Tile<V>& t, Index k, const SlopesAt& slopes) {
  const Mask<V> at_lower = t.y[k] <= t.lower[k], at_upper = t.y[k] >= t.upper[k];
  const Int<V> inside = pick_int(slopes(k).left < slopes(k).right, kOnKink, kFree);
  const Int<V> held = pick_int(at_lower, kAtLower, pick_int(at_upper, kAtUpper, inside));
  if (!worth_doing<V>(at_lower & at_upper)) return held;
  return pick_int(at_lower & at_upper & (t.level()[k] > slopes(k).left), kAtUpper, held);
}

// Which bound pins a prefix that is on its `low` one, its `high` one, or both.
template <class V>
JAXLAC_INLINE Int<V> pin_side(Mask<V> low, Mask<V> high, V level, V next_level) {
  return pick_int(high & ((!low) | (next_level >= level)), kPinUpper, kPinLower);
}

// What a row's distances are measured against.
template <class V>
struct Extent {
  V size = {}, drift = {}, outside = {};

  JAXLAC_INLINE void add(const Tile<V>& t, Index k, V sum) {
    const V y = t.y[k], beyond = max(t.lower[k] - y, y - t.upper[k]);
    size += abs(y), drift += pick(beyond >= 0.0, abs(sum), 0.0), outside = max(outside, beyond);
  }
  JAXLAC_INLINE V per_mass(bool whole, const Limits& limits) const {
    return whole ? V(1.0) : 1.0 / max(size + drift / limits.confirmed_ulps, limits.faint);
  }
};

// A level, and the size of what rounds it.
template <class V>
struct Scaled {
  V level = {}, scale = {};

  static JAXLAC_INLINE Scaled of(V level, V terms, const Limits& limits) {
    return {level, max(abs(level) + terms, limits.faint)};
  }
  // How far a prefix with this much room is from its bounds, or from allowing the next level.
  JAXLAC_INLINE V misfit(V below, V above, const Scaled& next) const {
    const V rise = (next.level - level) / max(scale, next.scale);
    return max(-min(below, above), max(min(rise, above), min(-rise, below)));
  }
};

}  // namespace
}  // namespace jaxlac
