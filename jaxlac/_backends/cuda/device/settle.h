// From an optimal y to its levels and active set: the rule of scans/settle.py, which explains it.
//
// `slopes(k)` gives the cost's slopes on each side of y[k]. A stretch is a run of coordinates
// between tight prefixes.
#pragma once

#include "kernels/flags.h"
#include "sums.h"

namespace jaxlac {
namespace {

// What `tight` holds besides kPinLower and kPinUpper.
constexpr int kTouches = 1 << 4;  // the prefix is on a bound exactly
constexpr int kLoose = 1 << 5;    // the stretch has no free coordinate
constexpr int kUnknown = 1 << 6;  // and its level is still to be chosen
// Where that level came from, if from anywhere: this coordinate, an earlier one or a later one.
constexpr int kEnters = 1 << 7, kFromBefore = 1 << 8, kFromAfter = 1 << 9;

JAXLAC_INLINE void find_tight(const Row& t, const Limits& limits) {
  struct Partial {
    Sum sum = {};
    Wide mass = {};
    JAXLAC_INLINE Partial then(const Partial& next) const {
      return {sum.then(next.sum), mass + next.mass};
    }
  };
  auto item = [&](Index k) {
    const Wide term = pick(is_pinned(t, k), t.pin[k], t.y[k]);
    return Run<Partial>{is_pinned(t, k), {{term}, abs(term)}};
  };
  pass<kForward>(t, item, [&](Index k, const Run<Partial>& before) {
    const Sum sum = before.then(item(k)).value.sum;
    const Corridor bounds(t, k);
    const Wide below = sum.minus(bounds.low), above = -sum.minus(bounds.high);
    const Wide slack = limits.bound_slack * (before.value.mass + abs(t.y[k]));
    t.tight[k] = pick_int(below <= slack, kPinLower, 0) | pick_int(above <= slack, kPinUpper, 0) |
                 pick_int((below == 0.0) | (above == 0.0), kTouches, 0);
  });
}

// Marks the loose stretches, and returns whether there is any.
template <class SlopesAt>
JAXLAC_INLINE bool find_loose(const Row& t, const SlopesAt& slopes) {
  struct Freedom {
    WideInt any = false;
    JAXLAC_INLINE Freedom then(const Freedom& next) const { return {any | next.any}; }
  };
  auto ends = [&](Index k) { return (t.tight[k] & kPinBits) != 0; };
  bool found = false;
  over_stretches(
      t, ends, [&](Index k) { return Freedom{held_by(t, k, slopes) == kFree}; },
      [&](Index k, const Freedom& freedom) {
        if (!freedom.any) t.tight[k] |= kLoose | kUnknown, found = true;
      });
  if (!in_row(found)) return false;
  spread(
      t, ends, [&](Index k) { return t.tight[k]; },
      [&](Index k, const Latest<WideInt>& end) {
        if (end.given) t.tight[k] |= end.value & (kLoose | kUnknown);
      });
  return true;
}

// A limit on a level, and the coordinate that sets it.
struct Ceiling {
  Wide value = kInfinity;
  WideInt source = -1;

  JAXLAC_INLINE Ceiling then(Ceiling next) const {
    if (value <= next.value) next = *this;
    return next;
  }
};

// Gives the unknown stretches their highest (sign +1) or lowest (-1) levels, where there are any.
// The search is over, so its `low` and `outcome` hold each coordinate's Ceiling.
template <class SlopesAt>
JAXLAC_INLINE void choose_levels(const Row& t, const SlopesAt& slopes, int sign) {
  const WideInt may_fall = sign > 0 ? kPinLower : kPinUpper, may_rise = kPinBits ^ may_fall;
  auto known = [&](Index k) { return !(t.tight[k] & kUnknown); };
  auto get = [&](Index k) { return Ceiling{t.low[k], t.outcome[k]}; };
  auto put = [&](Index k, Ceiling own) { t.low[k] = own.value, t.outcome[k] = own.source; };
  JAXLAC_EACH(k, t.n) {
    const Wide level = sign * t.level()[k],
               slope = pick(sign > 0, slopes(k).right, -slopes(k).left);
    const bool held = sign > 0 ? t.y[k] >= t.upper[k] : t.y[k] <= t.lower[k];
    put(k, {pick(known(k), level, pick(held, kInfinity, max(slope, level))), t.first + k});
    // Beyond the last coordinate the level is 0.
    if (is_last(t, k) && !known(k) && !(t.tight[k] & may_fall) && t.low[k] >= 0.0)
      put(k, {0.0, t.length});
  }
  auto from_after = [&](Index k) {
    return Run<Ceiling>{known(k) || t.tight[k] & may_fall, get(k)};
  };
  pass<kBackward>(t, from_after, [&](Index k, const Run<Ceiling>& after) {
    put(k, after.then(from_after(k)).value);
  });

  auto from_before = [&](Index k) {
    Run<Ceiling> own = {known(k), get(k)};
    if (t.tight[k] & may_rise) own = {true, {}};
    return own;
  };
  pass<kForward>(t, from_before, [&](Index k, const Run<Ceiling>& before) {
    const Ceiling chosen = before.value.then(get(k));
    if (known(k) || !is_finite(chosen.value)) return;
    const Index own = t.first + k;
    t.level()[k] = sign * chosen.value;
    t.tight[k] ^= kUnknown | (chosen.source == own  ? kEnters
                              : chosen.source < own ? kFromBefore
                                                    : kFromAfter);
  });
}

// What is left is fixed from both sides: any level below all the others will do.
JAXLAC_INLINE void choose_rest(const Row& t) {
  Wide depth = {};
  JAXLAC_EACH(k, t.n) depth = max(pick(t.tight[k] & kUnknown, 0.0, -t.level()[k]), depth);
  const Wide least = 0.0 - greatest<Wide>(depth);
  JAXLAC_EACH(k, t.n) t.level()[k] = pick(t.tight[k] & kUnknown, least, t.level()[k]);
}

template <class SlopesAt>
JAXLAC_INLINE void settle(const Row& t, SlopesAt slopes, const Limits& limits) {
  find_tight(t, limits);
  if (find_loose(t, slopes)) {
    for (int sign = 1; sign >= -1; sign -= 2) choose_levels(t, slopes, sign);
    choose_rest(t);
  }
  struct Neighbour {
    Wide level;
    WideInt tight;
  };
  with_next(
      t, [&](Index k) { return Neighbour{t.level()[k], t.tight[k]}; },
      [&](Index k, const Neighbour& next) {
        // Beside a loose stretch a tight prefix stays pinned, unless a level came across it.
        const WideInt own = t.tight[k];
        const bool crossed = (own & kFromAfter) | (next.tight & kFromBefore);
        const bool pinned =
            (own | next.tight) & kLoose ? (own & kPinBits) && !crossed : own & kTouches;
        const WideInt side =
            pin_side<Wide>(own & kPinLower, own & kPinUpper, t.level()[k], next.level);
        t.active[k] =
            pick_int(own & kEnters, kFree, held_by(t, k, slopes)) | pick_int(pinned, side, kFree);
      });
}

}  // namespace
}  // namespace jaxlac
