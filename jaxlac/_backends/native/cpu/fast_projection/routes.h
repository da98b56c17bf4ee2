// The projection routines that common/operations.h calls: fast Newton first, then the sweep.
#pragma once

#include "cpu/fast_projection/polish.h"
#include "cpu/sweep/long_segments.h"
#include "cpu/sweep/projection.h"

namespace jaxlac {
namespace {

// The sweep for a long row that could not be split. Returns whether it ran out of rounds. Its
// elementwise steps are vectorised through the flat view.
bool sweep_long_row(const Tile<double>& t, Quadratic<double> cost, int64_t& rounds,
                    const Settings& settings) {
  const Tile<Vec> lanes = flat(t);
  const Quadratic<Vec> given = flat(cost);
  // As begin_search, but a sweep reads only each segment's first coordinate.
  auto begin = [&](int64_t k) {
    t.trial[k] = 0, t.outcome[k] = kLive;
    t.low[k] = -settings.max_level, t.high[k] = settings.max_level;
  };
  begin(0), each_pin(t, [&](int64_t k) { begin(k + 1); });
  pad<double>(t.outcome, t.n, kSolved);
  cost.z = {t.shifted_z};
  auto round = [&](Range range, Range* list) {
    return long_round(t, cost, range, list, settings, [](auto...) {});
  };
  return any(finish_by(lanes, given, settings, [&](const Quadratic<Vec>&, int) {
    rounds += sweep_long(t, cost, settings, round);
  }));
}

// As `scan_active_set`, but a window in which no sum is near a bound takes a few vector operations.
bool long_active_set(const Tile<double> t, const Quadratic<double>& cost,
                     const Settings& settings) {
  const double bound_tolerance = settings.bound_tolerance;
  const bool skips_windows = settings.uses(FastPath::kLongActiveSet);
  Tile<Vec> lanes = flat(t);
  lanes.lower = flat(t.lower), lanes.upper = flat(t.upper);
  const Broadcast<Vec> low = flat(t.prefix_lower), high = flat(t.prefix_upper);
  const auto slopes = slopes_of(t, cost);
  const auto vec_slopes = slopes_of(lanes, flat(cost));
  ActiveSetScan<double> active_set;
  auto at_once = [&](const int64_t at) {
    Vec sums[kWindowVectors], abs_sums[kGroupVectors] = {};
    for (int j = 0; j < kWindowVectors; ++j)
      sums[j] = lanes.y[at + j], abs_sums[j % kGroupVectors] += abs(sums[j]);
    prefix_sums(sums);
    const double abs_sum =
        active_set.abs_sum + reduce_lanes(abs_sums, [](double a, double b) { return a + b; });
    const double margin = 2 * bound_tolerance * abs_sum;
    VecMask near = {}, free = {};
    for (int j = 0; j < kWindowVectors; ++j) {
      const Vec sum = sums[j] + active_set.running, pin = lanes.pin[at + j];
      const VecInt held = held_by(lanes, at + j, vec_slopes);
      lanes.active[at + j] = held, lanes.tight[at + j] = kFree, free |= held == kFree;
      near |= is_pinned(pin) | (min(sum - low[at + j], high[at + j] - sum) <= margin);
    }
    if (any(near)) return false;
    active_set.running += lane(sums[kWindowVectors - 1], kWidth - 1);
    return active_set.abs_sum = abs_sum, active_set.has_free |= any(free), true;
  };
  for (int64_t begin = 0; begin < t.n; begin += kWindow) {
    if (skips_windows && begin + kWindow < t.n && at_once(begin / kWidth)) continue;
    for (int64_t k = begin; k < begin + kWindow && k < t.n; ++k)
      active_set.see(t, k, slopes, k + 1 < t.n ? t.level()[k + 1] : 0, bound_tolerance);
  }
  return active_set.degenerate;
}

// Returns whether it has found both the optimum and its active set.
bool try_long_row(Tile<double>& t, const Quadratic<double>& cost, int64_t& rounds,
                  const Settings& settings) {
  if (sweep_long_row(t, cost, rounds, settings)) return false;
  pad<double>(t.y, t.n);
  VecMask far = {};
  for (int64_t k = 0; k < t.n; k += kWidth) far |= !(abs(read<Vec>(t.y + k)) < settings.big_m);
  if (any(far)) return false;
  resolve_degenerate(t, slopes_of(t, cost), long_active_set(t, cost, settings));
  return true;
}

template <class V>
bool is_long_row(const Tile<V>& t) {
  return kLanes<V> == 1 && t.n > kLongestTiledProjection;
}

// Stores y and the levels of the rows that are ok. Returns those that ran out of rounds.
template <class V>
Mask<V> project(const Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                const Settings& settings) {
  if constexpr (kLanes<V> == 1)
    if (is_long_row(t)) return ok && sweep_long_row(t, cost, rounds, settings);
  ok &= !try_fast_newton(t, cost, ok, rounds, settings).rows;
  return any(ok) ? project_by_sweep(t, cost, ok, rounds, settings) : ok;
}

// Solves the rows that it can, with their active sets. Returns those left to `project_by_sweep`.
template <class V>
Mask<V> try_fast_paths(Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                       const Settings& settings) {
  if constexpr (kLanes<V> == 1)
    if (is_long_row(t)) return ok && !try_long_row(t, cost, rounds, settings);
  if (t.was_attempted) return ok;
  const Polished<V> found = try_fast_newton(t, cost, ok, rounds, settings);
  if (!any(ok & !found.rows)) resolve_degenerate(t, slopes_of(t, cost), found.degenerate);
  return ok & !found.rows;
}

}  // namespace
}  // namespace jaxlac
