// Costs with a closed-form inverse (Family in ../interface.py), and how their sweep is finished.
//
// Their responses are tabulated in a pass of their own. That pass treats the tile as flat arrays,
// so it is vectorised for a single row too.
#pragma once

#include "elementary.h"
#include "projection.h"

namespace jaxlac {
namespace {

// Each family gives its slope, and its inverse in terms of the parameters that `convert` leaves.
struct Power {
  static JAXLAC_INLINE Wide slope(Wide y, Wide a, Wide b, Wide c) {
    return a + times_sign(b * pow(abs(y), c), y);
  }
  static JAXLAC_INLINE void convert(Wide&, Wide& b, Wide& c) { b = 1.0 / b, c = 1.0 / c; }
  static JAXLAC_INLINE Response<Wide> inverse(Wide level, Wide a, Wide b, Wide c) {
    const Wide x = abs(level - a), size = pow(x * b, c);
    return {times_sign(size, level - a), pick(size > 0.0, c * size / x, kInfinity), Wide{}};
  }
};

struct Pole {
  static JAXLAC_INLINE Wide slope(Wide y, Wide a, Wide b, Wide c) {
    return -b / pow(abs(y - a), c);
  }
  static JAXLAC_INLINE void convert(Wide&, Wide&, Wide& c) { c = 1.0 / c; }
  static JAXLAC_INLINE Response<Wide> inverse(Wide level, Wide a, Wide b, Wide c) {
    const Wide reciprocal = 1.0 / abs(level), distance = pow(abs(b) * reciprocal, c);
    return {a + times_sign(distance, b), c * distance * reciprocal, Wide{}};
  }
};

struct Exponential {
  static JAXLAC_INLINE Wide slope(Wide y, Wide a, Wide b, Wide c) {
    return pick(y > 0.0, b - (a + b) * exp(-c * y), -a);
  }
  static JAXLAC_INLINE void convert(Wide& a, Wide& b, Wide& c) { a = 1.0 / (a + b), c = 1.0 / c; }
  static JAXLAC_INLINE Response<Wide> inverse(Wide level, Wide a, Wide b, Wide c) {
    return {-log((b - level) * a) * c, c / (b - level), Wide{}};
  }
};

// The i-th double of a tile's array, and the kWidth - 1 after it.
template <class V>
JAXLAC_INLINE Wide get(const V* array, int64_t i) {
  return read<Wide>(reinterpret_cast<const double*>(array) + i);
}

template <class V>
JAXLAC_INLINE void put(V* array, int64_t i, Wide value) {
  write(reinterpret_cast<double*>(array) + i, value);
}

// A response that is already in the tile.
template <class V>
struct Tabulated {
  const V *y, *rate, *gap;

  explicit Tabulated(const Tile<V>& t) : y(t.y), rate(t.rate), gap(t.gap) {}
  void prepare(int64_t, int64_t) const {}
  JAXLAC_INLINE Response<V> respond(int64_t k, V) const { return {y[k], rate[k], gap[k]}; }
};

template <class V, class Form>
class Inverted : public Tabulated<V> {
 public:
  // Leaves the slopes at the lower and upper bounds in `left` and `right`.
  Inverted(Tile<V>& t, const Limits& limits) : Tabulated<V>(t), t_(t), horizon_(limits.horizon) {
    t.a.expand(t.n), t.b.expand(t.n), t.c.expand(t.n), t.lower.expand(t.n), t.upper.expand(t.n);
    for (int64_t i = 0; i < t.n * kLanes<V>; i += kWidth) {
      Wide a = get(t.a.data, i), b = get(t.b.data, i), c = get(t.c.data, i);
      put(t.left, i, Form::slope(get(t.lower.data, i), a, b, c));
      put(t.right, i, Form::slope(get(t.upper.data, i), a, b, c));
      Form::convert(a, b, c);
      put(t.a.data, i, a), put(t.b.data, i, b), put(t.c.data, i, c);
    }
  }

  void prepare(int64_t begin, int64_t end) const {
    const Tile<V> t = t_;
    for (int64_t i = begin * kLanes<V>; i < end * kLanes<V>; i += kWidth) {
      const Response<Wide> response = at(t, i, get(t.trial, i));
      put(t.y, i, response.y), put(t.rate, i, response.rate), put(t.gap, i, response.gap);
    }
  }

  // The response to each of `levels`; an open end gives the bound itself.
  void tabulate(const V* levels, V* y, const Limits& limits) const {
    for (int64_t i = 0; i < t_.n * kLanes<V>; i += kWidth) {
      const Wide level = get(levels, i);
      put(y, i, at(t_, i, pick(abs(level) < limits.largest, level, level * kInfinity)).y);
    }
  }

 private:
  JAXLAC_INLINE Response<Wide> at(const Tile<V>& t, int64_t i, Wide level) const {
    const Wide lower = get(t.lower.data, i), upper = get(t.upper.data, i);
    const Wide left = get(t.left, i), right = get(t.right, i), within = clip(level, left, right);
    const Response<Wide> free =
        Form::inverse(within, get(t.a.data, i), get(t.b.data, i), get(t.c.data, i));
    const Wide y =
        pick(level < left, lower, pick(level > right, upper, clip(free.y, lower, upper)));
    // The horizon is no real bound, and says nothing about the next level.
    const auto beyond = abs(y) >= horizon_;
    return {y, pick(beyond, kInfinity, free.rate),
            pick(lower >= upper, kInfinity, pick(beyond, 0.0, within - level))};
  }

  const Tile<V>& t_;
  double horizon_;
};

// The projection that gives the last digits of the stuck segments: along the tangent, or across
// the jump between the responses to the bracket's ends. See _finish in jaxlac/_separable.py.
template <class V, class Cost>
Quadratic<V> finishing_model(Tile<V>& t, const Cost& cost, const Limits& limits) {
  const Quadratic<V> model = {{t.model[0]}, {t.model[1]}, {t.model[2]}, {t.model[3]}, {t.model[4]}};
  Mask<V> collapsed = {};
  for (int64_t k = 0; k < t.n; ++k) collapsed |= t.outcome[k] == kCollapsed;
  if (any(collapsed)) {
    cost.tabulate(t.low, model.lower.data, limits);
    cost.tabulate(t.high, model.upper.data, limits);
  }
  const V one = 1.0;
  for (int64_t k = 0; k < t.n; ++k) {
    const auto jumps = t.outcome[k] == kCollapsed;
    const auto slides = (t.outcome[k] == kTangent) & (t.gap[k] == 0.0) & (t.rate[k] > 0.0);
    const V lower = pick(jumps, model.lower[k], pick(slides, t.lower[k], t.y[k]));
    const V upper = pick(jumps, model.upper[k], pick(slides, t.upper[k], t.y[k]));
    const V z = pick(jumps, clip(V{}, lower, upper), t.y[k]), width = upper - lower;
    const V across = pick((width > limits.tiny) & (width < limits.horizon / 2), width, one);
    model.z[k] = z, model.lower[k] = lower, model.upper[k] = upper;
    model.rate[k] = pick(jumps, across, pick(slides, t.rate[k], one));
    model.weight[k] = 1.0 / model.rate[k];
    t.outcome[k] = pick_int(t.outcome[k] > kSolved, kLive, t.outcome[k]);
    t.trial[k] = V{}, t.low[k] = -limits.largest, t.high[k] = limits.largest;
  }
  return model;
}

// As `project`.
template <class Form, class V>
Mask<V> solve_family(Tile<V>& t, Mask<V> ok, Int<V>& rounds, const Limits& limits) {
  const Inverted<V, Form> cost(t, limits);
  begin_search(t, ok, limits);
  rounds = sweep(t, cost, limits);
  Mask<V> live = {}, stuck = {};
  for (int64_t k = 0; k < t.n; ++k) live |= t.outcome[k] == kLive, stuck |= t.outcome[k] > kSolved;
  if (!any(stuck)) return live;

  // The finishing projection's own levels are of no use, so it gets other memory for them.
  Tile<V> finishing = t;
  finishing.trial = t.spare;
  return live | finish(finishing, finishing_model(finishing, cost, limits), rounds, limits);
}

}  // namespace
}  // namespace jaxlac
