// The KKT check of an answer, and the spot checks of a callable. _problem/local.py and kkt/
// explain them. y is checked as it will be returned, rounded to the data's dtype.
#pragma once

#include "common/value_check.h"

namespace jaxlac {
namespace {

template <class V>
class KktCheck {
 public:
  JAXLAC_ROUTINE KktCheck(const Tile<V>& t, const Interpreter& interpreter,
                          const Settings& settings)
      : t_(t),
        found_(t.kkt_arrays()),
        interpreter_(interpreter),
        traits_(interpreter.traits()),
        settings_(settings) {}

  JAXLAC_ROUTINE void round() {
    const Tile<V> t = t_;
    if (!t.is_double)
      JAXLAC_EACH(k, t.n) t.y[k] = to_float(t.y[k]);
    pad<V>(t.y, t.n), pad<V>(t.level(), t.n);
    if (!traits_.may_kink) return;
    V largest = {};
    JAXLAC_EACH(k, t.n) largest = max(found_.value[k] = abs(t.y[k]), largest);
    largest_ = row_max<V>(largest),
    mean_ = row_total(t, found_.value) / static_cast<Scalar>(t.length);
  }

  // In place of `round`, if the caller has rounded and padded y and the levels.
  JAXLAC_INLINE void set_largest(V largest) { largest_ = largest; }

  // Sets `left` and `right` to the slopes on each side of a kink, and elsewhere both to the slope.
  // `extra_margin(chunk, j)` is how much further from y to look.
  template <class Margin>
  JAXLAC_ROUTINE void find_kinks(Margin extra_margin) const {
    const Tile<V> t = t_;
    const Settings settings = settings_;
    each_chunk<V>(0, t.n, [&](Chunk s) {
      const Values y = s.of(t.y), level = s.of(t.level());
      Vec before[kChunk], after[kChunk], curvature[kChunk];
      for (int j = 0; j < s.count; ++j) {
        before[j] = beside(y[j], -1) - extra_margin(s, j);
        after[j] = beside(y[j], +1) + extra_margin(s, j);
      }
      auto found = interpreter_.run(Routine::kSlopeAndCurvature, s, before);
      for (int j = 0; j < s.count; ++j)
        s.put(found_.before, j, found.first[j]), curvature[j] = abs(found.second[j]);
      found = interpreter_.run(Routine::kSlopeAndCurvature, s, after);
      for (int j = 0; j < s.count; ++j) {
        const Vec left = s.of(found_.before)[j], right = found.first[j];
        const auto at_lower = (traits_.integer ? y[j] : before[j]) <= s.of(t.lower.data)[j];
        const auto at_upper = after[j] >= s.of(t.upper.data)[j];
        const auto nearer = abs(right - level[j]) <= abs(left - level[j]);
        const auto forward =
            (at_lower & ((!at_upper) | (!is_nan(right)))) | (nearer & !(at_lower | at_upper));
        const Vec slope = select(forward, right, left);
        const Vec span = after[j] - before[j] + settings.kink_margin * largest_;
        const Vec smooth = 2.0 * (curvature[j] + abs(found.second[j])) * span +
                           settings.kink_margin * (abs(left) + abs(right));
        const auto broken =
            (right - left > (traits_.integer ? 0.0 : smooth)) | (is_nan(left)) | (is_nan(right));
        const auto sharp = broken & !(at_lower | at_upper);
        s.put(t.left, j, select(sharp, left, slope)),
            s.put(t.right, j, select(sharp, right, slope));
        s.put(found_.after, j, right);
      }
    });
  }

  JAXLAC_ROUTINE void find_kinks() const {
    find_kinks([](Chunk, int) { return Vec(-0.0); });
  }

  // Finds the values, and the slopes if there are no kinks.
  JAXLAC_ROUTINE void evaluate_at_y() const {
    each_chunk<V>(0, t_.n, [&](Chunk s) {
      const auto found = interpreter_.run(Routine::kKktTerms, s, s.of(t_.y));
      for (int j = 0; j < s.count; ++j) {
        s.put(found_.value, j, found.first[j]), s.put(found_.terms, j, found.third[j]);
        s.put(traits_.may_kink ? found_.slope : t_.left, j, found.second[j]);
      }
    });
  }

  // The same, once y has been taken off any pole.
  JAXLAC_ROUTINE void evaluate() const {
    evaluate_at_y();
    if (!traits_.may_have_poles || !leave_poles()) return;
    if (traits_.may_kink) find_kinks();
    evaluate_at_y();
  }

  // The row's total cost, or NaN if any slope is NaN.
  JAXLAC_ROUTINE V value() const {
    if (traits_.has_callable && !traits_.integer) take_limits();
    const Tile<V> t = t_;
    const Array<V> right = traits_.may_kink ? t.right : t.left;
    Mask<V> defined = all_true<V>();
    JAXLAC_EACH(k, t.n) defined &= (!is_nan(t.left[k])) & (!is_nan(right[k]));
    const V total = rounded(row_total(t, found_.value));
    return select(any_in_row(!defined), kNan, total);
  }

  // `y_terms(chunk, j)` is the size of what rounds y. `see(chunk, j, error)` gets each side's
  // error.
  template <class Terms, class See>
  JAXLAC_ROUTINE void stationarity_errors(Terms y_terms, See see) const {
    each_chunk<V>(0, t_.n, [&](Chunk s) {
      if (!traits_.may_kink) return stationarity_error(s, s.of(t_.left), 0, y_terms, see);
      stationarity_error(s, s.of(found_.before), -1, y_terms, see);
      stationarity_error(s, s.of(found_.after), +1, y_terms, see);
    });
  }

  JAXLAC_ROUTINE V residual() const {
    pad<V>(t_.level(), t_.n);
    Vec worst = {};
    stationarity_errors([&](Chunk, int) { return mean_; },
                        [&](Chunk, int, Vec error) { worst = max(worst, error); });
    const V of_slopes = row_max<V>(worst);
    return max(of_slopes,
               prefix_kkt_residual(t_, {found_.terms}, found_.sums, traits_.integer, settings_));
  }

  // Whether the slope falls between any two of a few points around y.
  JAXLAC_ROUTINE Mask<V> is_concave() const {
    const Settings settings = settings_;
    const Vec tolerance = sqrt(Vec(settings.eps));
    auto center = [&](Chunk s, int j, const EvaluationInterval& span) {
      const Vec y = s.of(t_.y)[j];
      return clip(select(abs(y) < settings.max_argument, y, 0.0), span.first, span.last);
    };
    auto span_of = [&](Chunk s, int j) {
      return EvaluationInterval(s.of(t_.lower.data)[j], s.of(t_.upper.data)[j], settings);
    };
    Vec sizes = {}, falls = {};
    each_chunk<V>(0, t_.n, [&](Chunk s) {
      for (int j = 0; j < s.count; ++j) sizes = max(abs(center(s, j, span_of(s, j))), sizes);
    });
    const V size = row_max<V>(sizes);
    const Vec radius = max(select(size > 0.0, size + size, 1.0), traits_.integer ? kProbes : 0.0);
    each_chunk<V>(0, t_.n, [&](Chunk s) {
      Vec first[kChunk], width[kChunk], points[kChunk], previous[kChunk], fall[kChunk],
          steepest[kChunk];
      for (int j = 0; j < s.count; ++j) {
        const EvaluationInterval span = span_of(s, j);
        first[j] = max(span.first, center(s, j, span) - radius);
        width[j] = min(span.last, center(s, j, span) + radius) - first[j];
        previous[j] = kNan, fall[j] = steepest[j] = 0.0;
      }
      for (int probe = 0; probe < kProbes; ++probe) {
        for (int j = 0; j < s.count; ++j)
          points[j] = first[j] + width[j] * ((probe + kProbeOffset) / kProbes);
        const auto found = interpreter_.run(Routine::kValueAndSlope, s, points);
        for (int j = 0; j < s.count; ++j) {
          const Vec slope =
              select(is_finite(found.first[j]) & is_finite(found.second[j]), found.second[j], kNan);
          fall[j] = max(previous[j] - slope, fall[j]), steepest[j] = max(abs(slope), steepest[j]);
          previous[j] = slope;
        }
      }
      for (int j = 0; j < s.count; ++j)
        falls = select((fall[j] > tolerance * steepest[j]) & (width[j] > tolerance * radius), 1.0,
                       falls);
    });
    return row_max<V>(falls) > 0.0;
  }

  // Whether the values contradict the answer of a row that is `wanted`. The error of a value costs
  // several evaluations, so it is found only where the answer seems to be wrong without it.
  JAXLAC_ROUTINE Mask<V> is_refuted(Mask<V> wanted) const {
    if (!any_row(wanted)) return wanted;
    Vec refuted = {};
    each_chunk<V>(0, t_.n, [&](Chunk s) {
      for (int careful = 0; careful < 2; ++careful) {
        const VecMask found =
            ValueCheck<V>(t_, interpreter_, settings_, s, largest_, careful).is_refuted();
        if (!any(found)) return;
        if (careful) refuted = select(found, 1.0, refuted);
      }
    });
    return wanted & (row_max<V>(refuted) > 0.0);
  }

 private:
  JAXLAC_INLINE V rounded(V x) const { return t_.is_double ? x : to_float(x); }

  JAXLAC_INLINE Vec beside(Vec y, int side) const {
    if (traits_.integer) return side < 0 ? y - 1.0 : y;
    return y + Scalar(side) * (settings_.kink_margin * abs(y) + settings_.safe_min);
  }

  // A formula such as y log y is NaN on its bound, so take its value just inside.
  JAXLAC_ROUTINE void take_limits() const {
    each_chunk<V>(0, t_.n, [&](Chunk s) {
      const Values y = s.of(t_.y), value = s.of(found_.value);
      VecMask missing = {};
      for (int j = 0; j < s.count; ++j) missing |= is_nan(value[j]);
      if (!any(missing)) return;
      Vec inside[kChunk];
      for (int j = 0; j < s.count; ++j) {
        const auto back = (beside(y[j], +1) >= s.of(t_.upper.data)[j]) &
                          (s.of(t_.left)[j] == s.of(found_.before)[j]);
        inside[j] = select(back, beside(y[j], -1), beside(y[j], +1));
      }
      const Values limit = interpreter_.run(Routine::kKktTerms, s, inside).first;
      for (int j = 0; j < s.count; ++j)
        s.put(found_.value, j, select(!is_nan(value[j]), value[j], limit[j]));
    });
  }

  // Moves each y that was rounded onto a pole to the nearest float inside, unless the set forces
  // one there. Returns whether there was any.
  JAXLAC_ROUTINE bool leave_poles() const {
    const Tile<V> t = t_;
    const Array<V> slope = traits_.may_kink ? found_.slope : t.left;
    auto is_steep = [&](Index k) {
      const auto held =
          ((t.y[k] <= t.lower[k]) | (t.y[k] >= t.upper[k])) & (t.lower[k] < t.upper[k]);
      return held & (t.y[k] != 0.0) & !(is_finite(slope[k]) & is_finite(found_.value[k]));
    };
    Mask<V> needed = {};
    JAXLAC_EACH(k, t.n) needed |= is_steep(k);
    if (!any_row(needed)) return false;

    const Tile<V> inner = t.with_spare_box();
    JAXLAC_EACH(k, t.n) {
      const V y = t.y[k], lower = t.lower[k], upper = t.upper[k],
              margin = settings_.shrink_margin * abs(y);
      inner.lower[k] = select(is_steep(k) & (y <= lower), min(y + margin, upper), lower);
      inner.upper[k] = select(is_steep(k) & (y >= upper), max(y - margin, lower), upper);
    }
    const Mask<V> has_interior = check_feasibility(inner, settings_) == kOk;
    JAXLAC_EACH(k, t.n) {
      // This is between a half and one and a quarter ulps, so the sum rounds to the next float.
      const V y = t.y[k], step = max(abs(y) * (settings_.eps * 5 / 8), settings_.safe_min);
      t.y[k] = select(has_interior & is_steep(k),
                      rounded(select(y <= t.lower[k], y + step, y - step)), y);
    }
    pad<V>(t.y, t.n);
    return true;
  }

  // The relative amount by which a level exceeds the slope to the right of y (side +1), or falls
  // short of that to its left (-1). With a side of 0 there is only one slope.
  template <class Terms, class See>
  JAXLAC_ROUTINE void stationarity_error(Chunk s, Values slope, int side, Terms y_terms,
                                         See see) const {
    const Settings settings = settings_;
    const Scalar share = settings.kkt_ulps * settings.eps, slight = settings.kink_margin / 2;
    const Values y = s.of(t_.y), level = s.of(t_.level());
    Vec past[kChunk], scale[kChunk], y_tolerance[kChunk], signs[kChunk], error[kChunk];
    VecMask doubtful = {};
    for (int j = 0; j < s.count; ++j) {
      const Vec sign = signs[j] = side ? Vec(Scalar(side)) : select(level[j] > slope[j], 1.0, -1.0);
      const Vec slack =
          select(sign > 0.0, s.of(t_.upper.data)[j] - y[j], y[j] - s.of(t_.lower.data)[j]);
      y_tolerance[j] = share * abs(y[j]) + 2 * settings.safe_min;
      y_tolerance[j] += min(share * y_terms(s, j), slack * 0.5);
      if (traits_.integer) y_tolerance[j] = 0.0;
      past[j] = select(slack > y_tolerance[j], max(0.0, sign * (level[j] - slope[j])), 0.0);
      scale[j] = abs(level[j]) + s.of(found_.terms)[j];
      error[j] = select(past[j] == 0.0, 0.0, past[j] / max(scale[j], settings.safe_min));
      doubtful |= !(error[j] <= slight);
    }
    // y itself has a tolerance, so the slope's change over that distance widens the scale. That
    // costs an evaluation, which is skipped where the error is small already.
    if (any(doubtful) && !traits_.integer) {
      for (int j = 0; j < s.count; ++j) y_tolerance[j] = y[j] + signs[j] * y_tolerance[j];
      const Values found = interpreter_.run(Routine::kSlope, s, y_tolerance).first;
      for (int j = 0; j < s.count; ++j) {
        const Vec change = signs[j] * (found[j] - slope[j]);
        const Vec wider = max(scale[j] + max(change, 0.0) / share, settings.safe_min);
        error[j] = select(error[j] <= slight, error[j], past[j] / wider);
      }
    }
    for (int j = 0; j < s.count; ++j) see(s, j, select(!is_nan(error[j]), error[j], kInfinity));
  }

  const Tile<V>& t_;
  const KktArrays<V> found_;
  const Interpreter& interpreter_;
  const Traits traits_;
  const Settings& settings_;
  Vec largest_ = {}, mean_ = {};  // of |y| in each row, for a cost that may kink
};

}  // namespace
}  // namespace jaxlac
