// Recovering the levels and the active set from an optimal y. jax/scans/active_set.py explains the
// method.
//
// `slopes(k)` gives the cost's one-sided slopes at y[k]. A block ends at each tight prefix, and is
// degenerate if it has no free coordinate.
#pragma once

#include "sums.h"
#include "common/active_set.h"

namespace jaxlac {
namespace {

// What `tight` holds besides kPinLower and kPinUpper.
constexpr int kTouches = 1 << 4;     // the prefix is on a bound exactly
constexpr int kDegenerate = 1 << 5;  // the block has no free coordinate
constexpr int kUndecided = 1 << 6;   // and its level is still to be chosen
// Where that level came from, if from anywhere: this coordinate, an earlier one or a later one.
constexpr int kEnters = 1 << 7, kFromBefore = 1 << 8, kFromAfter = 1 << 9;

JAXLAC_INLINE void find_tight(const Row& t, const Settings& settings) {
  struct Partial {
    DoubleWord sum = {};
    Vec abs_sum = {};
    JAXLAC_INLINE Partial then(const Partial& next) const {
      return {sum.then(next.sum), abs_sum + next.abs_sum};
    }
  };
  auto item = [&](Index k) {
    const Vec term = select(is_pinned(t.pin[k]), t.pin[k], t.y[k]);
    return Segmented<Partial>{is_pinned(t.pin[k]), {{term}, abs(term)}};
  };
  pass<kForward>(t, item, [&](Index k, const Segmented<Partial>& before) {
    const DoubleWord sum = before.then(item(k)).value.sum;
    const PrefixBounds bounds(t, k);
    const Vec below = sum.minus(bounds.low), above = -sum.minus(bounds.high);
    const Vec tolerance = settings.bound_tolerance * (before.value.abs_sum + abs(t.y[k]));
    t.tight[k] = select_int(below <= tolerance, kPinLower, 0) |
                 select_int(above <= tolerance, kPinUpper, 0) |
                 select_int((below == 0.0) | (above == 0.0), kTouches, 0);
  });
}

// Marks the degenerate blocks, and returns whether there is any.
template <class SlopesAt>
JAXLAC_INLINE bool find_degenerate(const Row& t, const SlopesAt& slopes) {
  struct AnyFree {
    VecInt any = false;
    JAXLAC_INLINE AnyFree then(const AnyFree& next) const { return {any | next.any}; }
  };
  auto ends = [&](Index k) { return (t.tight[k] & kPinBits) != 0; };
  bool found = false;
  segmented_reduce(
      t, ends, [&](Index k) { return AnyFree{held_by(t, k, slopes) == kFree}; },
      [&](Index k, const AnyFree& block) {
        if (!block.any) t.tight[k] |= kDegenerate | kUndecided, found = true;
      });
  if (!any_row(found)) return false;
  broadcast_from_end(
      t, ends, [&](Index k) { return t.tight[k]; },
      [&](Index k, const Latest<VecInt>& end) {
        if (end.given) t.tight[k] |= end.value & (kDegenerate | kUndecided);
      });
  return true;
}

// A limit on a level, and the coordinate that sets it.
struct Ceiling {
  Vec value = kInfinity;
  VecInt source = -1;

  JAXLAC_INLINE Ceiling then(Ceiling next) const {
    if (value <= next.value) next = *this;
    return next;
  }
};

// Each coordinate's Ceiling, while levels are chosen. The sweep's `low` and `outcome` are free
// then.
struct Ceilings {
  Array<Vec> value;
  Array<VecInt> source;
};
JAXLAC_INLINE Ceilings ceilings_of(const Row& t) { return {t.low, t.outcome}; }

// Gives the undecided blocks their highest (sign +1) or lowest (-1) levels, where those are finite.
template <class SlopesAt>
JAXLAC_INLINE void choose_levels(const Row& t, const SlopesAt& slopes, int sign) {
  const VecInt may_fall = sign > 0 ? kPinLower : kPinUpper, may_rise = kPinBits ^ may_fall;
  auto known = [&](Index k) { return !(t.tight[k] & kUndecided); };
  const Ceilings ceilings = ceilings_of(t);
  auto get = [&](Index k) { return Ceiling{ceilings.value[k], ceilings.source[k]}; };
  auto put = [&](Index k, Ceiling own) {
    ceilings.value[k] = own.value, ceilings.source[k] = own.source;
  };
  JAXLAC_EACH(k, t.n) {
    const Vec level = sign * t.level()[k],
              slope = select(sign > 0, slopes(k).right, -slopes(k).left);
    const bool held = sign > 0 ? t.y[k] >= t.upper[k] : t.y[k] <= t.lower[k];
    put(k, {select(known(k), level, select(held, kInfinity, max(slope, level))), t.first + k});
    // Beyond the last coordinate the level is 0.
    if (is_last(t, k) && !known(k) && !(t.tight[k] & may_fall) && ceilings.value[k] >= 0.0)
      put(k, {0.0, t.length});
  }
  auto from_after = [&](Index k) {
    return Segmented<Ceiling>{known(k) || t.tight[k] & may_fall, get(k)};
  };
  pass<kBackward>(t, from_after, [&](Index k, const Segmented<Ceiling>& after) {
    put(k, after.then(from_after(k)).value);
  });

  auto from_before = [&](Index k) {
    Segmented<Ceiling> own = {known(k), get(k)};
    if (t.tight[k] & may_rise) own = {true, {}};
    return own;
  };
  pass<kForward>(t, from_before, [&](Index k, const Segmented<Ceiling>& before) {
    const Ceiling chosen = before.value.then(get(k));
    if (known(k) || !is_finite(chosen.value)) return;
    const Index own = t.first + k;
    t.level()[k] = sign * chosen.value;
    t.tight[k] ^= kUndecided | (chosen.source == own  ? kEnters
                                : chosen.source < own ? kFromBefore
                                                      : kFromAfter);
  });
}

// The remaining blocks are fixed from both sides, so any level below all the others is valid.
JAXLAC_INLINE void choose_rest(const Row& t) {
  Vec depth = {};
  JAXLAC_EACH(k, t.n) depth = max(select(t.tight[k] & kUndecided, 0.0, -t.level()[k]), depth);
  const Vec least = 0.0 - row_max<Vec>(depth);
  JAXLAC_EACH(k, t.n) t.level()[k] = select(t.tight[k] & kUndecided, least, t.level()[k]);
}

template <class SlopesAt>
JAXLAC_INLINE void recover_active_set(const Row& t, SlopesAt slopes, const Settings& settings) {
  find_tight(t, settings);
  if (find_degenerate(t, slopes)) {
    for (int sign = 1; sign >= -1; sign -= 2) choose_levels(t, slopes, sign);
    choose_rest(t);
  }
  struct Neighbour {
    Vec level;
    VecInt tight;
  };
  with_next(
      t, [&](Index k) { return Neighbour{t.level()[k], t.tight[k]}; },
      [&](Index k, const Neighbour& next) {
        // Beside a degenerate block a tight prefix stays pinned, unless one of its two blocks took
        // its level from the other.
        const VecInt own = t.tight[k];
        const bool crossed = (own & kFromAfter) | (next.tight & kFromBefore);
        const bool pinned =
            (own | next.tight) & kDegenerate ? (own & kPinBits) && !crossed : own & kTouches;
        const VecInt side =
            pin_side<Vec>(own & kPinLower, own & kPinUpper, t.level()[k], next.level);
        t.active[k] = select_int(own & kEnters, kFree, held_by(t, k, slopes)) |
                      select_int(pinned, side, kFree);
      });
}

}  // namespace
}  // namespace jaxlac
