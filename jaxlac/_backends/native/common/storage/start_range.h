// A range for a cycle's start that holds an optimal one, and is not much wider than it need be.
// Twin: jax/storage/start_range.py, which explains it.
#pragma once

#include "dynamic_program.h"

namespace jaxlac {
namespace {
namespace storage {

// The least stock is the most of its negative, so side 0 is of the stock and side 1 of minus that.
class StartRange {
 public:
  JAXLAC_INLINE StartRange(DynamicProgram& store, const Settings& settings)
      : store_(store), n_(store.n), settings_(settings) {}

  JAXLAC_INLINE bool can_close() { return bound_forwards(feasible_); }

  // For a cycle that can close. `trial` is overwritten.
  JAXLAC_INLINE Ends find(Decision* trial) {
    bound_backwards(feasible_);
    const Cost last = store_.step(n_).stock;
    const double centre = clamp(clamp(0, -feasible_[1], feasible_[0]), last.lower(), last.upper());
    const double least = settings_.kkt_ulps * settings_.eps * magnitude(centre);
    const double radius = kRadiusFactor * greater(typical_amount(), least);
    const double above = distance(centre, radius, +1, feasible_[0] - centre, trial);
    const double below = distance(centre, radius, -1, feasible_[1] + centre, trial);
    return {greater(centre - below, last.lower()), lesser(centre + above, last.upper()), 0};
  }

 private:
  static JAXLAC_INLINE double sign(int side) { return side ? -1 : 1; }
  static JAXLAC_INLINE double loose(double x, double share) { return x + share * magnitude(x); }
  static JAXLAC_INLINE double most(const Cost& cost, int side) {
    return side ? -cost.lower() : cost.upper();
  }
  JAXLAC_INLINE double most_stock(int64_t t, int side) const {
    return loose(most(store_.step(t).stock, side), settings_.bound_tolerance);
  }
  JAXLAC_INLINE double most_added(int64_t t, int side) const {
    const double share = kUnbracketedUlps * settings_.eps;
    return loose(most(store_.step(t).flow, side), share) +
           loose(sign(side) * store_.carryover(t).inflow, share);
  }

  // The twin computes in the data's dtype. Here only a retention below 1 is rounded that much.
  JAXLAC_INLINE bool bound_forwards(double* cap) const {
    const double share = kChainUlps * kDoubleEpsilon;
    cap[0] = cap[1] = kSteepest;
    for (int lap = 0; lap < 2; ++lap) {
      double gain[2] = {0, 0}, leak = 0;
      for (int64_t t = 1; t <= n_; ++t) {
        const double kept = store_.carryover(t).retention;
        const double error = kept < 1 ? settings_.bound_tolerance : share;
        for (int side = 0; side < 2; ++side) {
          const double added = most_added(t, side);
          cap[side] = lesser(loose(kept * cap[side], error) + added, most_stock(t, side));
          gain[side] = loose(kept * gain[side], error) + added;
        }
        leak = kept * leak + (1 - kept);
        if (cap[0] + cap[1] < 0) return false;
      }
      for (int side = 0; side < 2; ++side) {
        if (leak > 0) cap[side] = lesser(loose(gain[side] / leak, n_ * share), cap[side]);
        else if (gain[side] < 0) return false;
      }
    }
    return true;
  }

  JAXLAC_INLINE void bound_backwards(double* cap) const {
    for (int side = 0; side < 2; ++side) {
      double before = kSteepest;
      for (int64_t t = n_; t > 0; --t) {
        const double carried = lesser(before, most_stock(t, side)) + most_added(t, 1 - side);
        before = loose(bounded(carried * store_.carryover(t).growth), settings_.bound_tolerance);
      }
      cap[side] = lesser(before, cap[side]);
    }
  }

  JAXLAC_INLINE double typical_amount() const {
    double flow = 0, stock = 0, inflow = 0;
    for (int64_t t = 1; t <= n_; ++t) {
      flow = greater(store_.step(t).flow.upper() - store_.step(t).flow.lower(), flow);
      stock = greater(store_.step(t).stock.upper() - store_.step(t).stock.lower(), stock);
      inflow = greater(magnitude(store_.carryover(t).inflow), inflow);
    }
    const double width = lesser(flow, stock);
    return inflow > 0 ? inflow : width > 0 && width < settings_.far_stock / 2 ? width : 1;
  }

  // How far from the centre the range ends on one side, where the feasible starts go as far as
  // `reach`. It is the radius times a power of kWidening.
  JAXLAC_INLINE double distance(double centre, double radius, double sign, double reach,
                                Decision* trial) {
    auto at = [&](int power) {
      double x = radius;
      while (power--) x *= kWidening;
      return x;
    };
    int falls = -1, unlimited = 0;
    for (double x = radius * kWidening; x < reach; x *= kWidening) ++unlimited;
    int rises = unlimited;
    while (rises - falls > 1) {
      const int power = lesser(2 * falls + 2, (falls + rises) / 2);
      (falls_beyond(centre + sign * at(power), sign, trial) ? falls : rises) = power;
    }
    return at(rises == unlimited ? rises + 2 : rises);
  }

  JAXLAC_INLINE bool falls_beyond(double start, double sign, Decision* trial) {
    if (!store_.solve_with_last(start, start, {start, start, 0}, trial)) return true;
    const double first = store_.carryover(1).retention * trial[1].level, last = trial[n_].level;
    const double own = store_.step(n_).stock.slope(start);
    const double terms = magnitude(first) + magnitude(last) + magnitude(own);
    return sign * (last + own - first) < -settings_.tangent_tolerance * terms;
  }

  DynamicProgram& store_;
  const int64_t n_;
  const Settings& settings_;
  double feasible_[2];  // on each side, a bound on the starts from which the cycle can close
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
