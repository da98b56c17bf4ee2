// From an optimal y to its levels and active set: the rule of scans/settle.py, which explains it.
//
// `slopes(k)` gives the cost's slopes on each side of y[k]. A stretch is a run of coordinates
// between tight prefixes.
#pragma once

#include "kernels/flags.h"
#include "memory.h"

namespace jaxlac {
namespace {

// Finds the active set as a search left it, coordinate by coordinate.
template <class V>
struct Classifier {
  V running = {}, mass = {};
  Mask<V> has_free = {};
  Mask<V> dependent = {};  // the rows with a stretch that has no free coordinate

  template <class SlopesAt>
  JAXLAC_INLINE void see(const Tile<V>& t, int64_t k, const SlopesAt& slopes, V next_level,
                         Real bound_slack) {
    const V y = t.y[k], pin = t.pin[k];
    const Int<V> held = held_by(t, k, slopes);
    const auto pinned = pin == pin;
    const bool is_total = t.has_total && k == t.n - 1;
    running = pick(pinned, pin, running + y);
    mass += abs(y);
    const V below = running - (is_total ? t.total : t.prefix_lower[k]);
    const V above = (is_total ? t.total : t.prefix_upper[k]) - running;
    const Mask<V> low = below <= bound_slack * mass, high = above <= bound_slack * mass;
    mass = pick(pinned, abs(pin), mass);
    has_free |= held == kFree;
    t.active[k] = held, t.tight[k] = kFree;
    if (!worth_doing<V>(low | high)) return;

    t.active[k] = held | pick_int((below == 0.0) | (above == 0.0),
                                  pin_side(low, high, t.level()[k], next_level), kFree);
    t.tight[k] = pick_int(low, kPinLower, kFree) | pick_int(high, kPinUpper, kFree);
    dependent |= (low | high) & !has_free;
    has_free &= !(low | high);
  }
};

template <class V, class SlopesAt>
Mask<V> classify(const Tile<V> t, const SlopesAt slopes, const Real bound_slack) {
  Classifier<V> classifier;
  for (int64_t k = 0; k < t.n; ++k)
    classifier.see(t, k, slopes, k + 1 < t.n ? t.level()[k + 1] : V{}, bound_slack);
  return classifier.dependent;
}

// Chooses the levels of one row's stretches that have no free coordinate, and mends its active set.
template <class V, class SlopesAt>
class Resolver {
 public:
  Resolver(Tile<V>& t, SlopesAt slopes, int row)
      : t_(t), slopes_(slopes), row_(row), stretches_(static_cast<Stretch*>(spent_search(t))) {}

  void run() {
    list_stretches();
    if (!choose(+1) && !choose(-1)) choose_rest();
    for (int64_t s = 0; s < count_; ++s) apply(s);
  }

 private:
  enum Source : int8_t { kUnknown, kAnchor, kOwn, kBefore, kAfter };

  struct __attribute__((may_alias)) Stretch {
    Real level;
    int32_t end, entering;
    int8_t tight;  // of the prefix at its end
    Source source;
    bool choosing;
  };
  static_assert(sizeof(Stretch) <= 4 * sizeof(Real), "must fit in spent_search()");

  int64_t begin_of(int64_t s) const { return s ? stretches_[s - 1].end : 0; }
  Real level_after(int64_t s) const { return s + 1 < count_ ? stretches_[s + 1].level : 0; }

  void list_stretches() {
    bool has_free = false;
    for (int64_t k = 0; k < t_.n; ++k) {
      has_free |= (lane(t_.active[k], row_) & kLowBits) == kFree;
      const int8_t tight = lane(t_.tight[k], row_);
      if (!tight && k + 1 < t_.n) continue;
      stretches_[count_++] = {lane(t_.level()[k], row_),
                              static_cast<int32_t>(k + 1),
                              -1,
                              tight,
                              has_free || !tight ? kAnchor : kUnknown,
                              false};
      has_free = false;
    }
  }

  // The furthest that coordinate k lets its level go, times `sign`.
  Real limit(int64_t k, int sign) const {
    const Real y = lane(t_.y[k], row_), level = lane(t_.level()[k], row_);
    if (sign > 0 ? y >= lane(t_.upper[k], row_) : y <= lane(t_.lower[k], row_)) return kInfinity;
    const Slopes<V> slope = slopes_(k);
    return max(sign * lane(sign > 0 ? slope.right : slope.left, row_), sign * level);
  }

  // The highest (sign +1) or lowest (-1) levels for the unknown stretches. True if none is left.
  bool choose(int sign) {
    const int8_t may_fall = sign > 0 ? kPinLower : kPinUpper, may_rise = kPinBits ^ may_fall;
    auto offer = [sign](Stretch& stretch, Real level, Source source) {
      if (sign * level > sign * stretch.level) return;
      stretch.level = level;
      stretch.source = source;
    };
    for (int64_t s = count_ - 1; s >= 0; --s) {
      Stretch& stretch = stretches_[s];
      stretch.choosing = stretch.source == kUnknown;
      if (!stretch.choosing) continue;
      stretch.level = sign * kInfinity, stretch.source = kOwn;
      for (int64_t k = begin_of(s); k < stretch.end; ++k) {
        const Real level = sign * limit(k, sign);
        if (sign * level <= sign * stretch.level) stretch.level = level, stretch.entering = k;
      }
      if (!(stretch.tight & may_fall)) offer(stretch, level_after(s), kAfter);
    }
    bool complete = true;
    for (int64_t s = 0; s < count_; ++s) {
      Stretch& stretch = stretches_[s];
      if (!stretch.choosing) continue;
      if (s && !(stretches_[s - 1].tight & may_rise))
        offer(stretch, stretches_[s - 1].level, kBefore);
      if (!(abs(stretch.level) < kInfinity)) stretch.source = kUnknown, complete = false;
    }
    return complete;
  }

  // What is left is fixed from both sides: any level below all the others will do.
  void choose_rest() {
    Real least = 0;
    for (int64_t s = 0; s < count_; ++s)
      if (stretches_[s].source != kUnknown) least = min(least, stretches_[s].level);
    for (int64_t s = 0; s < count_; ++s)
      if (stretches_[s].source == kUnknown) stretches_[s].level = least;
  }

  void apply(int64_t s) {
    const Stretch& stretch = stretches_[s];
    const Source after = s + 1 < count_ ? stretches_[s + 1].source : kAnchor;
    if (stretch.source != kAnchor) {
      for (int64_t k = begin_of(s); k < stretch.end; ++k) {
        int64_t held = lane(t_.active[k], row_) & kLowBits;
        if (lane(t_.lower[k], row_) >= lane(t_.upper[k], row_))
          held = stretch.level > lane(slopes_(k).left, row_) ? kAtUpper : kAtLower;
        if (stretch.source == kOwn && k == stretch.entering) held = kFree;
        set_lane(t_.active[k], row_, held);
        set_lane(t_.level()[k], row_, stretch.level);
      }
    } else if (after == kAnchor) {
      return;
    }
    // A prefix stays pinned unless a level came across it.
    int64_t pin = stretch.source == kAfter || after == kBefore ? 0 : stretch.tight;
    if (pin == kPinBits) pin = level_after(s) >= stretch.level ? kPinUpper : kPinLower;
    Int<V>& last = t_.active[stretch.end - 1];
    set_lane(last, row_, (lane(last, row_) & kLowBits) | pin);
  }

  Tile<V>& t_;
  SlopesAt slopes_;
  int row_;
  Stretch* stretches_;
  int64_t count_ = 0;
};

template <class V, class SlopesAt>
void resolve(Tile<V>& t, SlopesAt slopes, Mask<V> dependent) {
  if (!any(dependent)) return;
  const Int<V> rows = pick_int(dependent, int64_t{1}, int64_t{0});
  for (int row = 0; row < kLanes<V>; ++row)
    if (lane(rows, row)) Resolver<V, SlopesAt>(t, slopes, row).run();
}

template <class V, class SlopesAt>
void settle(Tile<V>& t, SlopesAt slopes, const Limits& limits) {
  resolve(t, slopes, classify(t, slopes, limits.bound_slack));
}

}  // namespace
}  // namespace jaxlac
