// Sums along a row in double-word arithmetic, with twice the digits of the data. Rounding then
// stays at the scale of the coordinates, however long the row and in whatever order it is added up.
#pragma once

#include "scans.h"

namespace jaxlac {
namespace {

struct DoubleWord {
  Vec hi = {}, lo = {};

  // Knuth's two-sum gives the error of the leading parts exactly.
  JAXLAC_INLINE DoubleWord then(const DoubleWord& next) const {
    const Vec sum = hi + next.hi, taken = sum - hi;
    const Vec error = ((hi - (sum - taken)) + (next.hi - taken)) + (lo + next.lo);
    const Vec rounded = sum + error;
    const bool finite = is_finite(rounded);
    return {select(finite, rounded, sum), select(finite, error - (rounded - sum), 0.0)};
  }

  JAXLAC_INLINE Vec minus(Vec x) const { return (hi - x) + lo; }
  JAXLAC_INLINE bool operator<(const DoubleWord& other) const {
    return (hi < other.hi) | ((hi == other.hi) & (lo < other.lo));
  }
  JAXLAC_INLINE DoubleWord at_least(DoubleWord floor) const {
    if (floor < *this) floor = *this;
    return floor;
  }
  JAXLAC_INLINE DoubleWord at_most(DoubleWord ceiling) const {
    if (*this < ceiling) ceiling = *this;
    return ceiling;
  }
};

JAXLAC_INLINE DoubleWord operator+(const DoubleWord& a, const DoubleWord& b) { return a.then(b); }
JAXLAC_INLINE DoubleWord clip(const DoubleWord& x, const DoubleWord& low, const DoubleWord& high) {
  return x.at_least(low).at_most(high);
}

// The map s -> clip(s + step, low, high), for a finite step. Two of them make a third.
template <class Number>
struct ClippedStep {
  Number step = {}, low = {-kInfinity}, high = {kInfinity};

  JAXLAC_INLINE Number operator()(const Number& s) const { return clip(s + step, low, high); }
  JAXLAC_INLINE ClippedStep then(const ClippedStep& next) const {
    return {step + next.step, next(low), next(high)};
  }
};

// A step by `term` to prefix k, which a pin holds exactly.
template <class Number>
JAXLAC_INLINE ClippedStep<Number> step_to(const Row& t, Index k, Vec term) {
  const bool pinned = is_pinned(t.pin[k]);
  return {{term},
          {select(pinned, t.pin[k], t.prefix_lower[k])},
          {select(pinned, t.pin[k], t.prefix_upper[k])}};
}

// The bounds on prefix k, with the total in place of the last pair.
struct PrefixBounds {
  Vec low, high;

  JAXLAC_INLINE PrefixBounds(const Row& t, Index k)
      : low(t.prefix_lower[k]), high(t.prefix_upper[k]) {
    if (t.has_total && is_last(t, k)) low = high = t.total;
  }
};

template <class Visit>
JAXLAC_INLINE void running_sums(const Row& t, Broadcast<Vec> terms, Visit visit) {
  pass<kForward>(
      t, [&](Index k) { return DoubleWord{terms[k]}; },
      [&](Index k, const DoubleWord& before) { visit(k, before.then({terms[k]}).hi); });
}

JAXLAC_INLINE Vec row_total(const Row& t, Array<Vec> terms) {
  DoubleWord own;
  JAXLAC_EACH(k, t.n) own = own.then({terms[k]});
  return team_reduce(own).hi;
}

struct Fraction {
  DoubleWord top, bottom;
  JAXLAC_INLINE Fraction then(const Fraction& next) const {
    return {top.then(next.top), bottom.then(next.bottom)};
  }
};

// Over each block, the sum of `top(k)` over that of `bottom(k)`; 0 if either is absent.
template <class Top, class Bottom>
JAXLAC_INLINE void ratio_per_block(const Row& t, Top top, Bottom bottom, Array<Vec> result) {
  auto ends = [&](Index k) { return t.active[k] > kBoxBits; };
  segmented_reduce(
      t, ends, [&](Index k) { return Fraction{{top(k)}, {bottom(k)}}; },
      [&](Index k, const Fraction& block) {
        result[k] = select(block.bottom.hi > 0.0, block.top.hi / block.bottom.hi, 0.0);
      });
  broadcast_from_end(
      t, ends, [&](Index k) { return result[k]; },
      [&](Index k, const Latest<Vec>& end) { result[k] = select(end.given, end.value, 0.0); });
}

struct Pivot {
  Vec key = {}, value = {};

  JAXLAC_INLINE Pivot then(Pivot next) const {
    if (!(next.key > key)) next = *this;
    return next;
  }
};

// Each block's greatest `key(k)`, and `value(k)` where it first occurs. Both are 0 in a free tail,
// and in a block without a positive key.
template <class Key, class Value>
JAXLAC_INLINE void block_pivots(const Row& t, Key key, Value value, Array<Vec> keys,
                                Array<Vec> values) {
  auto ends = [&](Index k) { return t.active[k] > kBoxBits; };
  auto put = [&](Index k, bool given, const Pivot& pivot) {
    keys[k] = select(given, pivot.key, 0.0), values[k] = select(given, pivot.value, 0.0);
  };
  segmented_reduce(
      t, ends, [&](Index k) { return Pivot{key(k), value(k)}; },
      [&](Index k, const Pivot& pivot) { put(k, true, pivot); });
  broadcast_from_end(
      t, ends, [&](Index k) { return Pivot{keys[k], values[k]}; },
      [&](Index k, const Latest<Pivot>& end) { put(k, end.given, end.value); });
}

}  // namespace
}  // namespace jaxlac
