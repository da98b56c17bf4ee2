// Costs with a closed-form inverse (_problem/families.py), and how their sweep is finished.
//
// Their responses are tabulated in a pass of their own. That pass treats the tile as flat arrays,
// so it is vectorised for a single row too.
#pragma once

#include "elementary.h"
#include "projection.h"

namespace jaxlac {
namespace {

// A family's operands are listed in the order of its fields. Its Inverse has three fields too.
struct Power {
  static constexpr Operand kOperands[] = {Operand::kLinear, Operand::kScale, Operand::kExponent};
  Wide linear, scale, exponent;

  struct Inverse {
    Wide linear, per_scale, root;

    JAXLAC_INLINE Response<Wide> at(Wide level) const {
      const Wide x = abs(level - linear), size = pow(x * per_scale, root);
      return {times_sign(size, level - linear), pick(size > 0.0, root * size / x, kInfinity),
              Wide{}};
    }
  };

  JAXLAC_INLINE Wide slope(Wide y) const {
    return linear + times_sign(scale * pow(abs(y), exponent), y);
  }
  JAXLAC_INLINE Inverse inverse() const { return {linear, 1.0 / scale, 1.0 / exponent}; }
};

struct Pole {
  static constexpr Operand kOperands[] = {Operand::kPole, Operand::kScale, Operand::kExponent};
  Wide pole, scale, exponent;

  struct Inverse {
    Wide pole, scale, root;

    JAXLAC_INLINE Response<Wide> at(Wide level) const {
      const Wide reciprocal = 1.0 / abs(level), distance = pow(abs(scale) * reciprocal, root);
      return {pole + times_sign(distance, scale), root * distance * reciprocal, Wide{}};
    }
  };

  JAXLAC_INLINE Wide slope(Wide y) const { return -scale / pow(abs(y - pole), exponent); }
  JAXLAC_INLINE Inverse inverse() const { return {pole, scale, 1.0 / exponent}; }
};

struct Exponential {
  static constexpr Operand kOperands[] = {Operand::kUnderage, Operand::kOverage, Operand::kRate};
  Wide underage, overage, rate;

  struct Inverse {
    Wide per_stake, overage, mean;

    JAXLAC_INLINE Response<Wide> at(Wide level) const {
      return {-log((overage - level) * per_stake) * mean, mean / (overage - level), Wide{}};
    }
  };

  JAXLAC_INLINE Wide slope(Wide y) const {
    return pick(y > 0.0, overage - (underage + overage) * exp(-rate * y), -underage);
  }
  JAXLAC_INLINE Inverse inverse() const {
    return {1.0 / (underage + overage), overage, 1.0 / rate};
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

// The tile's parameters, as a family or as its Inverse.
template <class Fields, class V>
JAXLAC_INLINE Fields get_parameters(const Tile<V>& t, int64_t i) {
  return {get(t.parameters[0], i), get(t.parameters[1], i), get(t.parameters[2], i)};
}

template <class Fields, class V>
JAXLAC_INLINE void put_parameters(const Tile<V>& t, int64_t i, const Fields& fields) {
  const auto& [first, second, third] = fields;
  put(t.parameters[0], i, first), put(t.parameters[1], i, second), put(t.parameters[2], i, third);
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
  // Sets the slopes at the bounds, and replaces the tile's parameters by those of the inverse.
  Inverted(Tile<V>& t, const Limits& limits) : Tabulated<V>(t), t_(t), horizon_(limits.horizon) {
    t.lower.expand(t.n), t.upper.expand(t.n);
    for (int64_t i = 0; i < t.n * kLanes<V>; i += kWidth) {
      const Form form = get_parameters<Form>(t, i);
      put(t.bound_slopes().at_lower, i, form.slope(get(t.lower.data, i)));
      put(t.bound_slopes().at_upper, i, form.slope(get(t.upper.data, i)));
      put_parameters(t, i, form.inverse());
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
    const Wide least = get(t.bound_slopes().at_lower, i), most = get(t.bound_slopes().at_upper, i);
    const Wide within = clip(level, least, most);
    const Response<Wide> free = get_parameters<typename Form::Inverse>(t, i).at(within);
    const Wide y =
        pick(level < least, lower, pick(level > most, upper, clip(free.y, lower, upper)));
    // The horizon is no real bound, and says nothing about the next level.
    const auto beyond = abs(y) >= horizon_;
    return {y, pick(beyond, kInfinity, free.rate),
            pick(lower >= upper, kInfinity, pick(beyond, 0.0, within - level))};
  }

  const Tile<V>& t_;
  double horizon_;
};

// The projection that gives the last digits of the stuck segments: along the tangent, or across
// the jump between the responses to the bracket's ends. See _finish in rounds/driver.py.
template <class V, class Cost>
Quadratic<V> finishing_model(Tile<V>& t, const Cost& cost, const Limits& limits) {
  const auto& own = t.finishing;
  const Quadratic<V> model = {{own.z}, {own.weight}, {own.rate}, {own.lower}, {own.upper}};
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
  finishing.trial = t.finishing.trial;
  return live | finish(finishing, finishing_model(finishing, cost, limits), rounds, limits);
}

}  // namespace
}  // namespace jaxlac
