// The sweep, as docs/algorithms.md describes it. A round is three passes over the coordinates
// that are still live: spread, forward and backward.
//
// A Cost has prepare(begin, end), called once the trials are spread, and respond(k, trial).
#pragma once

#include "tile.h"
#include "trials.h"

namespace jaxlac {
namespace {

template <class V>
struct Response {
  V y, rate, gap;  // as Response in ../interface.py
};

// Dead stretches shorter than this cost less to walk through than to skip.
constexpr int64_t kShortestSkip = 4;
// A live range is cut at a pin once it is this long, so that its later rounds stay in the cache.
constexpr int64_t kCachedRange = 512;

// The first trial is 0, the level of a free tail. Rows that have failed never start.
template <class V>
void begin_search(Tile<V>& t, Int<V> status, const Limits& limits) {
  for (int64_t k = 0; k < t.n; ++k)
    t.pin[k] = pick(t.prefix_lower[k] >= t.prefix_upper[k], t.prefix_upper[k], splat<V>(kNan));
  if (t.has_total) t.pin[t.n - 1] = t.total;
  const Int<V> outcome = pick(status == kOk, splat_int<V>(kLive), splat_int<V>(kSolved));
  for (int64_t k = 0; k < t.n; ++k) {
    t.trial[k] = V{}, t.outcome[k] = outcome;
    t.low[k] = splat<V>(-limits.largest), t.high[k] = splat<V>(limits.largest);
  }
}

// Copies each segment's search from its first coordinate to the rest, and lists the live ranges.
// Returns the end of the list, and sets `live_lanes`.
template <class V>
Range* spread(const Tile<V> t, Range range, Range* list, Int<V>& live_lanes) {
  Search<V> now = {t.trial[range.begin], t.low[range.begin], t.high[range.begin],
                   t.outcome[range.begin]};
  auto first = V{} == V{}, seen = !first;
  int32_t begin = -1, end = -1;
  for (int32_t k = range.begin; k < range.end; ++k) {
    t.trial[k] = now.trial = pick(first, t.trial[k], now.trial);
    t.low[k] = now.low = pick(first, t.low[k], now.low);
    t.high[k] = now.high = pick(first, t.high[k], now.high);
    t.outcome[k] = now.outcome = pick(first, t.outcome[k], now.outcome);
    const auto live = now.outcome == kLive;
    if (any(live)) {
      if (begin < 0) {
        begin = k;
      } else if (k - end >= kShortestSkip || (k - begin >= kCachedRange && !any(live & !first))) {
        *list++ = {begin, end, range.round};
        begin = k;
      }
      end = k + 1;
    }
    seen |= live;
    first = t.pin[k] == t.pin[k];
  }
  if (begin >= 0) *list++ = {begin, end, range.round};
  live_lanes = seen;
  return list;
}

// The clipped running sum. It is kept as base + local, where base is a bound or a rounded sum and
// local is small, so that rounding stays at the scale of the coordinates however long the row.
template <class V, class Cost>
void forward(const Tile<V> t, const Cost cost, Range range) {
  V base = range.begin ? t.pin[range.begin - 1] : V{}, local = {};
  for (int64_t k = range.begin; k < range.end; ++k) {
    const V pin = t.pin[k];
    const auto pinned = pin == pin;
    const V low = pick(pinned, pin, t.prefix_lower[k]), high = pick(pinned, pin, t.prefix_upper[k]);
    const V room_below = low - base, room_above = high - base;
    local += cost.respond(k, t.trial[k]).y;
    const auto over = local >= room_above, hit = pinned | over | (local < room_below);
    t.excess[k] = pick(t.outcome[k] == kLive, local - clip(local, room_below, room_above), V{});
    base = pick(hit, pick(over, high, low), base);
    local = pick(hit, V{}, local);
    if (k % 8 == 7) {
      const V sum = base + local;
      local -= sum - base;
      base = sum;
    }
  }
}

// Splits the segments where the direction changes, tallies each, and leaves its next trial on its
// first coordinate. A segment's excesses share one sign and add up to its overshoot.
template <class V, class Cost>
void backward(const Tile<V> t, const Cost cost, Range range, const Limits limits) {
  const Schedule schedule(range.round, limits);
  const V infinity = splat<V>(kInfinity);
  Tally<V> tally = {V{}, V{}, V{}, infinity, V{}};
  Search<V> search = {V{}, V{}, V{}, splat_int<V>(kSolved)};

  auto conclude = [&](int64_t first, auto complete) __attribute__((always_inline)) {
    const auto wanted = complete & (search.outcome == kLive);
    if (!any(wanted)) return;
    const Search<V> next = next_trial(search, tally, wanted, schedule, limits);
    t.trial[first] = next.trial, t.low[first] = next.low, t.high[first] = next.high;
    t.outcome[first] = next.outcome;
  };

  for (int64_t k = range.end - 1; k >= range.begin; --k) {
    const V excess = t.excess[k], pin = t.pin[k];
    const auto pinned = pin == pin;
    const auto turns = (excess != 0) & (times_sign(tally.excess, excess) <= 0);
    const auto ends = pinned | turns;
    const V hit = pick(excess > 0, t.prefix_upper[k], t.prefix_lower[k]);
    t.pin[k] = pick(turns & !pinned, hit, pin);
    conclude(k + 1, ends);

    search = {t.trial[k], t.low[k], t.high[k], t.outcome[k]};
    const Response<V> response = cost.respond(k, search.trial);
    tally.excess = pick(ends, V{}, tally.excess) + excess;
    tally.mass = pick(ends, V{}, tally.mass) + abs(response.y);
    tally.rate = pick(ends, V{}, tally.rate) + pick(response.gap == 0, response.rate, V{});
    tally.gap = pick(ends, infinity, tally.gap);
    const V ahead = times_sign(response.gap, -tally.excess);
    const auto nearer = (ahead >= 0) & (ahead <= tally.gap);
    tally.gap = pick(nearer, ahead, tally.gap);
    tally.gap_rate = pick(nearer, response.rate, tally.gap_rate);
  }
  conclude(range.begin, V{} == V{});
}

// Runs rounds, depth first, until no segment is live. Returns the rounds that each row took.
template <class V, class Cost>
Int<V> sweep(Tile<V>& t, const Cost& cost, const Limits& limits) {
  Int<V> rounds = {};
  Range* top = t.ranges;
  auto list_live = [&](Range range) {
    Int<V> live;
    top = spread(t, range, top, live);
    rounds = pick((live != 0) & (rounds <= range.round), splat_int<V>(range.round + 1), rounds);
  };
  list_live({0, static_cast<int32_t>(t.n), 0});
  while (top != t.ranges) {
    const Range range = *--top;
    if (range.round >= limits.max_rounds) continue;
    cost.prepare(range.begin, range.end);
    forward(t, cost, range);
    backward(t, cost, range, limits);
    list_live({range.begin, range.end, range.round + 1});
  }
  return rounds;
}

}  // namespace
}  // namespace jaxlac
