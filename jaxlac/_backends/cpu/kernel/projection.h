// The sweep for a projection, which takes the rows that the plain rounds have not solved.
#pragma once

#include "last_round.h"
#include "sweep.h"

namespace jaxlac {
namespace {

// Solves the live segments by `sweep_all(cost, pass)`, recentring as needed. Leaves y and the
// levels. Returns the rows that ran out of rounds. Pass 0 may use `centre` and `offset` as recentre
// does.
template <class V, class Sweep>
Mask<V> finish_by(const Tile<V> t, Quadratic<V> cost, const Limits limits, Sweep&& sweep_all) {
  cost = centred(t, cost);
  int pass = 0;
  do sweep_all(cost, pass);
  while (pass++ < kMaxRecentrings && recentre(t, t.centre, cost.rate, t.offset, limits));
  return read_off(t, cost);
}

template <class V>
Mask<V> finish(const Tile<V>& t, const Quadratic<V>& cost, Int<V>& rounds, const Limits& limits) {
  return finish_by(t, cost, limits, [&](auto moved, int) { rounds += sweep(t, moved, limits); });
}

// As `finish`, from the start, so that brackets keep the levels in order.
// The other rows keep their y, levels and pins.
template <class V>
Mask<V> project_in_order(const Tile<V> t, const Quadratic<V> cost, Mask<V> rows, Int<V>& rounds,
                         const Limits limits) {
  if (!any(rows)) return rows;
  return finish_by(t, cost, limits, [&](const Quadratic<V>& moved, int pass) {
    if (pass == 0) {
      for (int64_t k = 0; k < t.n; ++k)
        t.centre[k] = pick(rows, t.centre[k], t.y[k]), t.offset[k] = pick(rows, 0.0, t.level()[k]);
      pin_equalities(t, rows);
      begin_search(t, rows, limits);
    }
    rounds += sweep(t, moved, limits);
  });
}

// Leaves y and the levels of the rows that are ok. Returns those that ran out of rounds.
template <class V>
Mask<V> project_tile(const Tile<V>& t, const Quadratic<V>& cost, Mask<V> ok, Int<V>& rounds,
                     const Limits& limits) {
  const Mask<V> done = try_plainly(t, cost, slopes_of(t, cost), ok, rounds, limits).rows;
  return project_in_order(t, cost, ok & !done, rounds, limits);
}

}  // namespace
}  // namespace jaxlac
