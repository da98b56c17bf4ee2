// The operations that every kernel has. Each takes the rows of one tile from XLA's buffers to XLA's
// buffers.
#pragma once

#include "common/checks.h"
#include "common/kkt.h"
#include "common/separable.h"
#include "common/transfer.h"

namespace jaxlac {
namespace {

template <class V>
JAXLAC_ROUTINE void fail(Int<V>& status, Mask<V> rows, int64_t reason) {
  status = select_int((status == kOk) & rows, reason, status);
}

// Finds y, the levels and the active set, for the rows whose status is still kOk.
template <class V, class Source>
JAXLAC_ROUTINE void solve_quadratic(Tile<V>& t, const Source& rows, const Settings& settings,
                                    Int<V>& status, Int<V>& rounds) {
  QuadraticInputs<V> inputs = load_quadratic(t, rows);
  status = select_int(status != kOk, status, validate_quadratic(t, inputs));
  status = select_int(status != kOk, status, check_feasibility(t, settings));
  limit_box(t, settings);
  pin_equalities(t);

  const Quadratic<V> cost = quadratic_cost(t, inputs);
  const Mask<V> left = try_fast_paths(t, cost, status == kOk, rounds, settings);
  if (!any_row(left)) return;
  const Mask<V> unfinished = project_by_sweep(t, cost, left, rounds, settings);
  fail<V>(status, escapes(t, settings.big_m, settings), kUnbounded);
  fail<V>(status, unfinished, kMaxSteps);
  recover_active_set(t, slopes_of(t, cost), settings);
}

template <class V, class Source>
JAXLAC_ROUTINE void project(Tile<V>& t, const Source& rows, const Settings& settings) {
  load_bounds(t, rows);
  Int<V> status = {}, rounds = {};
  solve_quadratic(t, rows, settings, status, rounds);
  store_optimum(t, rows, status != kOk, status, rounds);
}

template <class V>
JAXLAC_ROUTINE void recover_from_slopes(Tile<V>& t, const Settings& settings) {
  recover_active_set(t, [&t](Index k) { return Slopes<V>{t.left[k], t.right[k]}; }, settings);
}

// The counterpart of solve_quadratic for any other cost.
template <class V>
JAXLAC_ROUTINE void solve_separable(Tile<V>& t, const Interpreter& interpreter, KktCheck<V>& kkt,
                                    const Settings& settings, Int<V>& status, Int<V>& rounds) {
  status = select_int(status != kOk, status, check_feasibility(t, settings));
  limit_box(t, settings);
  pin_equalities(t);
  flatten_box(t);
  set_bound_slopes(t, interpreter, settings);
  const Mask<V> unfinished = solve_program(t, interpreter, status == kOk, rounds, settings);
  fail<V>(status,
          escapes(t, interpreter.has(Routine::kInverse) ? settings.big_m : settings.max_argument,
                  settings),
          kUnbounded);
  fail<V>(status, unfinished, kMaxSteps);
  if (interpreter.traits().may_kink) {
    kkt.round(), kkt.find_kinks();
    return recover_from_slopes(t, settings);
  }
  auto slopes = [&t](Index k) {
    const V inside = select(t.y[k] >= t.upper[k], t.at_upper[k], t.level()[k]);
    const V slope = select(t.y[k] <= t.lower[k], t.at_lower[k], inside);
    return Slopes<V>{slope, slope};
  };
  recover_active_set(t, slopes, settings);
}

// All of `solve`: the search, and the checks that decide its status.
template <class V>
JAXLAC_ROUTINE void solve(Tile<V>& t, const Rows<V>& rows, const Interpreter& interpreter,
                          const Settings& settings) {
  const Traits& traits = interpreter.traits();
  KktCheck<V> kkt(t, interpreter, settings);
  load_bounds(t, rows);
  Int<V> status = {}, rounds = {};
  if (rows.has(Operand::kValid)) fail<V>(status, rows.load(Operand::kValid) == 0.0, kInvalid);
  JAXLAC_IF_COST(interpreter, is_quadratic())
    solve_quadratic(t, rows, settings, status, rounds), flatten_box(t);
  else solve_separable(t, interpreter, kkt, settings, status, rounds);

  if (!traits.may_kink) kkt.round();
  kkt.evaluate();
  const V value = kkt.value(), residual = kkt.residual();
  if (traits.has_callable && any_row(is_nan(value)))
    fail<V>(status, overflows(t, settings) & is_nan(value), kUnbounded);
  fail<V>(status, !is_finite(value), kNotFinite);
  fail<V>(status, !(residual <= settings.kkt_ulps * settings.eps), kInaccurate);
  JAXLAC_IF_COST(interpreter, has(Routine::kError))
    fail<V>(status, kkt.is_refuted(status == kOk), kNotConvex);
  // Non-convexity is the likely cause of a failed search, but not of an empty or invalid set.
  if (traits.has_callable)
    status = select_int(kkt.is_concave() & (status != kInfeasible) & (status != kInvalid),
                        kNotConvex, status);

  const Mask<V> failed = (status != kOk) & (status != kInaccurate);
  if (any(failed))
    JAXLAC_EACH(k, t.n) t.left[k] = select(failed, kNan, t.left[k]);
  store_optimum(t, rows, failed, status, rounds);
  rows.store(Result::kSlope, t.left);
  rows.store_measure(Result::kValue, select(failed, kNan, value));
  rows.store_measure(Result::kResidual, select(failed, kNan, residual));
}

template <class V>
JAXLAC_ROUTINE void project_unchecked(Tile<V>& t, const Rows<V>& rows, const Settings& settings) {
  load_bounds(t, rows);
  const QuadraticInputs<V> inputs = load_quadratic(t, rows);
  limit_box(t, settings);
  pin_equalities(t);
  Int<V> rounds = {};
  project(t, quadratic_cost(t, inputs), all_true<V>(), rounds, settings);
  rows.store(Result::kY, t.y);
}

template <class V>
JAXLAC_ROUTINE void store_feasibility(Tile<V>& t, const Rows<V>& rows, const Settings& settings) {
  load_bounds(t, rows);
  rows.store_count(Result::kStatus, check_feasibility(t, settings));
}

template <class V>
JAXLAC_ROUTINE void store_prefix_residual(Tile<V>& t, const Rows<V>& rows,
                                          const Settings& settings) {
  Sums<V> sums = t.sums();
  load_bounds(t, rows);
  rows.load(Operand::kY, t.y), rows.load(Operand::kLevel, t.level());
  rows.load(Operand::kTerms, sums.terms);
  rows.store_measure(Result::kPrefixKktResidual,
                     prefix_kkt_residual(t, sums.terms, sums.result, false, settings));
}

}  // namespace
}  // namespace jaxlac
