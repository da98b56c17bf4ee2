// Choosing a segment's next trial level: the rule of ../trials.py, which explains it.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxlac {
namespace {

template <class V>
struct Tally {
  V excess;  // signed: positive if the level must fall
  V mass, rate, gap, gap_rate;
};

template <class V>
struct Search {
  V trial, low, high;
  Int<V> outcome;
};

// What the number of the round decides.
struct Schedule {
  bool trusts_newton, tries_ends;
  double growth, shrink;

  Schedule(int64_t round, const Limits& limits) {
    const bool free = round < limits.free_rounds;
    trusts_newton = free || round % 4 != 3;
    tries_ends = round % 4 == 2 && round > 2;
    const int64_t exponent = free ? 1 + round / 2 : round;
    growth = from_bits<double>((1023 + exponent) << 52);
    shrink = from_bits<double>((1023 - exponent) << 52);
  }
};

template <class V>
JAXLAC_INLINE V bisect(V trial, V end, V gap, const Schedule& schedule, const Limits& limits) {
  const V near = min(abs(trial), abs(end)), far = max(abs(trial), abs(end));
  const Int<V> least = bits(max(near, splat<V>(limits.tiny / 2)));
  const V middle = from_bits<V>(least + ((bits(far) - least) >> 1));
  const V seed = pick(near + gap < far, near + gap, near);
  const V grown = pick(seed > 0, min(max(middle, seed), seed * schedule.growth), middle);
  const V shrunk = pick(near == 0, max(middle, far * schedule.shrink), middle);
  return times_sign(pick(abs(end) >= limits.largest, grown, shrunk), trial + end);
}

// Updates the lanes in `wanted`; the others keep their search.
template <class V, class Mask>
JAXLAC_INLINE Search<V> next_trial(const Search<V>& now, const Tally<V>& tally, Mask wanted,
                                   const Schedule& schedule, const Limits& limits) {
  const V need = abs(tally.excess);
  const auto down = tally.excess > 0, moving = tally.rate > 0;
  const auto open =
      wanted & (need > limits.sum_tolerance * tally.mass) & (moving | (tally.gap < kInfinity));
  Search<V> next = now;
  next.outcome = pick(wanted, splat_int<V>(kSolved), now.outcome);
  if (!any(open)) return next;

  const V end = pick(down, now.low, now.high), width = abs(end - now.trial);
  const V least = limits.grain * abs(now.trial) + limits.tiny;
  const V rate = pick(moving, tally.rate, tally.gap_rate);
  // Without a usable rate the step is infinite: never small, and never inside the bracket.
  const V step = pick(rate < kInfinity, need / rate + pick(moving, V{}, tally.gap),
                      splat<V>(kInfinity));
  const V stride = max(least * 0.5, step);
  V chosen = now.trial - times_sign(stride, tally.excess);
  Int<V> outcome = {};

  if (!schedule.trusts_newton || any(open & !((step > least) & (step < width)))) {
    V other = bisect(now.trial, end, tally.gap, schedule, limits);
    if (schedule.tries_ends)
      other = pick((rate > 0) & (rate < kInfinity) & (abs(end) < limits.largest), end, other);
    chosen = schedule.trusts_newton ? pick(stride < width, chosen, other) : other;
    outcome = pick(width <= least, splat_int<V>(kCollapsed), outcome);
    outcome = pick(moving & (step <= least), splat_int<V>(kTangent), outcome);
    chosen = pick(outcome == kLive, chosen, now.trial);
  }
  next.trial = pick(open, chosen, now.trial);
  next.low = pick(open & !down, now.trial, now.low);
  next.high = pick(open & down, now.trial, now.high);
  next.outcome = pick(open, outcome, next.outcome);
  return next;
}

}  // namespace
}  // namespace jaxlac
