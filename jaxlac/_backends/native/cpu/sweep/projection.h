// The sweep for a projection, which takes the rows that the fast Newton rounds have not solved.
#pragma once

#include "cpu/sweep/sweep.h"
#include "common/quadratic.h"

namespace jaxlac {
namespace {

// Solves the live segments by `sweep_all(cost, pass)`, recentring between passes. Stores y and the
// levels, and returns the rows that ran out of rounds.
template <class V, class Sweep>
Mask<V> finish_by(const Tile<V> t, Quadratic<V> cost, const Settings settings, Sweep&& sweep_all) {
  cost = with_shifted_z(t, cost);
  int pass = 0;
  do sweep_all(cost, pass);
  while (pass++ < kMaxRecentrings && recentre(t, t.shifted_z, cost.rate, t.offset, settings));
  return store_solution(t, cost);
}

template <class V>
Mask<V> finish(const Tile<V>& t, const Quadratic<V>& cost, Int<V>& rounds,
               const Settings& settings) {
  return finish_by(t, cost, settings,
                   [&](auto moved, int) { rounds += sweep(t, moved, settings); });
}

// Solves `rows` from scratch by the bracketed sweep. The other rows keep their y, levels and pins.
template <class V>
Mask<V> project_by_sweep(const Tile<V> t, const Quadratic<V> cost, Mask<V> rows, Int<V>& rounds,
                         const Settings settings) {
  return finish_by(t, cost, settings, [&](const Quadratic<V>& moved, int pass) {
    if (pass == 0) {
      for (int64_t k = 0; k < t.n; ++k)
        t.shifted_z[k] = select(rows, t.shifted_z[k], t.y[k]),
        t.offset[k] = select(rows, 0.0, t.level()[k]);
      pin_equalities(t, rows);
      begin_search(t, rows, settings);
    }
    rounds += sweep(t, moved, settings);
  });
}

}  // namespace
}  // namespace jaxlac
