// Choosing a segment's next trial level: the rule of rounds/trials.py, which explains it.
#pragma once

#include "tally.h"

namespace jaxlac {
namespace {

template <class V>
struct Search {
  V trial, low, high;
  Int<V> outcome;
};

// What the number of the round decides.
struct Schedule {
  bool trusts_newton, tries_ends;
  Scalar growth, shrink;

  JAXLAC_INLINE Schedule(Index round, const Limits& limits) {
    const bool free = round < limits.free_rounds;
    trusts_newton = free || round % 4 != 3;
    tries_ends = round % 4 == 2 && round > 2;
    const Index exponent = free ? 1 + round / 2 : round;
    growth = power_of_two(exponent), shrink = power_of_two(-exponent);
  }
};

// The first trial is 0, the level of a free tail. Rows that have failed never start.
template <class V>
JAXLAC_ROUTINE void begin_search(const Tile<V> t, Mask<V> ok, const Limits limits) {
  const Int<V> outcome = pick_int(ok, kLive, kSolved);
  JAXLAC_EACH(k, t.n) {
    t.trial[k] = 0.0, t.outcome[k] = outcome;
    t.low[k] = -limits.largest, t.high[k] = limits.largest;
  }
}

template <class V>
JAXLAC_INLINE V bisect(V trial, V end, V gap, const Schedule& schedule, const Limits& limits) {
  const V near = min(abs(trial), abs(end)), far = max(abs(trial), abs(end));
  const auto least = bits(max(near, limits.tiny / 2));
  const V middle = from_bits(least + ((bits(far) - least) >> 1));
  const V seed = pick(near + gap < far, near + gap, near);
  const V grown = pick(seed > 0.0, min(max(middle, seed), seed * schedule.growth), middle);
  const V shrunk = pick(near == 0.0, max(middle, far * schedule.shrink), middle);
  const V chosen = times_sign(pick(abs(end) >= limits.largest, grown, shrunk), trial + end);
  // Only a search that did not start from 0 can have it inside its bracket.
  return pick((times_sign(trial, end) < 0.0) & (end != 0.0), 0.0, chosen);
}

// Updates the lanes in `wanted`; the others keep their search.
template <class V>
JAXLAC_INLINE Search<V> next_trial(const Search<V>& now, const Tally<V>& tally, Mask<V> wanted,
                                   const Schedule& schedule, const Limits& limits) {
  const Mask<V> down = tally.excess > 0.0, open = wanted & tally.unbalanced(limits);
  const V end = pick(down, now.low, now.high), width = abs(end - now.trial);
  const V least = limits.grain * abs(now.trial) + limits.tiny, rate = tally.slope();
  // Without a usable rate the step is infinite: never small, and never inside the bracket.
  const V step = pick(rate < kInfinity, tally.step(), kInfinity), stride = max(least * 0.5, step);
  V chosen = now.trial - times_sign(stride, tally.excess);
  Int<V> outcome = kLive;

  if (!schedule.trusts_newton || any(open & !((step > least) & (step < width)))) {
    V other = bisect(now.trial, end, tally.gap, schedule, limits);
    if (schedule.tries_ends)
      other = pick((rate > 0.0) & (rate < kInfinity) & (abs(end) < limits.largest), end, other);
    chosen = schedule.trusts_newton ? pick(stride < width, chosen, other) : other;
    outcome = pick_int(width <= least, kCollapsed, outcome);
    const Mask<V> slight = abs(tally.excess) <= limits.tangent_tolerance * tally.mass;
    outcome = pick_int(tally.moving() & (step <= least) & slight, kTangent, outcome);
    chosen = pick(outcome == kLive, chosen, now.trial);
  }
  return {pick(open, chosen, now.trial), pick(open & !down, now.trial, now.low),
          pick(open & down, now.trial, now.high),
          pick_int(open, outcome, pick_int(wanted, kSolved, now.outcome))};
}

}  // namespace
}  // namespace jaxlac
