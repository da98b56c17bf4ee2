// The operations that only add up. With elementwise work, they are the whole backward pass.
#pragma once

#include "passes.h"
#include "rows.h"

namespace jaxlac {
namespace {

template <class V>
JAXLAC_ROUTINE void running_sum(const Tile<V>& t, const Rows<V>& rows) {
  Sums<V> sums = t.sums();
  rows.load(Operand::kTerms, sums.terms);
  running_sums(t, sums.terms, [result = sums.result](Index k, V sum) { result[k] = sum; });
  rows.store(Result::kSums, sums.result);
}

template <class V>
JAXLAC_ROUTINE void block_ratio(const Tile<V>& t, const Rows<V>& rows) {
  Sums<V> sums = t.sums();
  rows.load(Operand::kTerms, sums.terms), rows.load(Operand::kWeights, sums.weights);
  rows.load_flags(Operand::kActive, t.active);
  auto weight = [sums, active = t.active](Index k) {
    return pick((active[k] & kLowBits) == kFree, sums.weights[k], V{});
  };
  over_blocks(t, [sums](Index k) { return sums.terms[k]; }, weight, sums.result);
  rows.store(Result::kRatio, sums.result);
}

// The rule of `balance` in scans/sweep.py.
template <class V>
JAXLAC_ROUTINE void balance(const Tile<V>& t, const Rows<V>& rows) {
  const Balance<V> b = t.balance();
  rows.load(Operand::kForce, b.force), rows.load(Operand::kSupply, b.supply);
  rows.load(Operand::kRate, b.rate), rows.load(Operand::kFlats, b.flats);
  rows.load_flags(Operand::kActive, t.active);
  auto flats = [b](Index k) { return b.flats[k]; };
  auto weight = [b](Index k) { return pick(b.has_flat[k] > 0.0, b.flats[k], b.rate[k]); };
  auto pull = [b, weight](Index k) {
    return weight(k) * b.force[k] - pick(b.has_flat[k] > 0.0, V{}, b.supply[k]);
  };
  over_blocks(t, flats, flats, b.has_flat);
  over_blocks(t, pull, weight, b.price);
  JAXLAC_EACH(k, t.n) b.move[k] = b.rate[k] * (b.force[k] - b.price[k]);
  over_blocks(t, [b](Index k) { return b.supply[k] - b.move[k]; }, flats, b.share);
  JAXLAC_EACH(k, t.n) b.move[k] += b.flats[k] * b.share[k];
  rows.store(Result::kMove, b.move), rows.store(Result::kPrice, b.price);
}

}  // namespace
}  // namespace jaxlac
