// A projection's operands and results, between a tile and a source of rows such as `Rows`.
#pragma once

#include "tile.h"

namespace jaxlac {
namespace {

template <class V, class Source>
JAXLAC_ROUTINE void load_bounds(Tile<V>& t, const Source& rows) {
  rows.load(Operand::kLower, t.lower), rows.load(Operand::kUpper, t.upper);
  rows.load(Operand::kPrefixLower, t.prefix_lower);
  rows.load(Operand::kPrefixUpper, t.prefix_upper);
  t.has_total = rows.has(Operand::kTotal);
  t.total = t.has_total ? rows.load(Operand::kTotal) : V{};
}

template <class V, class Source>
JAXLAC_ROUTINE Scores<V> load_scores(const Tile<V>& t, const Source& rows) {
  Scores<V> scores = t.scores();
  rows.load(Operand::kCenter, scores.z), rows.load(Operand::kWeights, scores.weight);
  scores.rate.store_like(scores.weight);
  JAXLAC_EACH(k, scores.weight.stored(t.n)) scores.rate[k] = 1.0 / scores.weight[k];
  return scores;
}

// The rows that have `failed` are stored blank.
template <class V, class Source>
JAXLAC_ROUTINE void store_optimum(const Tile<V>& t, const Source& rows, Mask<V> failed,
                                  Int<V> status, Int<V> rounds) {
  if (any(failed))
    JAXLAC_EACH(k, t.n) {
      t.y[k] = pick(failed, kNan, t.y[k]);
      t.level()[k] = pick(failed, kNan, t.level()[k]);
      t.active[k] = pick_int(failed, kFree, t.active[k]);
    }
  rows.store(Result::kY, t.y), rows.store(Result::kLevel, t.level());
  rows.store_flags(Result::kActive, t.active);
  rows.store_count(Result::kStatus, status), rows.store_count(Result::kSteps, rounds);
}

}  // namespace
}  // namespace jaxlac
