// The ratios of one row's blocks, straight from XLA's buffers.
#pragma once

#include "transposing.h"

namespace jaxlac {
namespace {

// A block's two sums, side by side. Blocks end at random, so masks take the place of branches.
typedef double Pair __attribute__((vector_size(16)));
using PairMask = decltype(Pair{} < Pair{});

// As `over_blocks`, for the blocks in [begin, end). `terms(k)` is what k adds to the two sums, and
// `put(k, ratio)` gets the answer. `scratch` holds a pair for each coordinate, and one more.
template <class Terms, class Put>
JAXLAC_INLINE void block_ratios(const Run<int8_t> active, int64_t begin, int64_t end, Terms terms,
                                Put put, Pair* const scratch) {
  static constexpr PairMask kGoesOn[] = {{-1, -1}, {0, 0}};
  Pair sums = {};
  int64_t block = 0;
  for (int64_t k = begin; k < end; ++k) {
    const bool ends = active[k] > kLowBits;
    scratch[block] = sums += terms(k);
    sums = (Pair)((PairMask)sums & kGoesOn[ends]), block += ends;
  }
  for (int64_t i = 0; i < block; ++i) {
    const Pair ratio = {scratch[i][0] / scratch[i][1], 0};
    scratch[i] = (Pair)((PairMask)ratio & kGoesOn[!(scratch[i][1] > 0)]);
  }
  scratch[block][0] = 0, block = 0;
  for (int64_t k = begin; k < end; ++k) put(k, scratch[block][0]), block += active[k] > kLowBits;
}

template <class T>
void block_ratio(const Job& job, int64_t row, Pair* const scratch) {
  static constexpr PairMask kCounts[] = {{-1, -1}, {-1, 0}};
  const Run<T> terms(job, Operand::kTerms, row), weights(job, Operand::kWeights, row);
  const Run<int8_t> active(job, Operand::kActive, row);
  T* const ratio = row_of<T>(job, Result::kRatio, row);
  auto both = [=](int64_t k) {
    return (Pair)((PairMask)Pair{terms[k], weights[k]} & kCounts[(active[k] & kLowBits) != kFree]);
  };
  block_ratios(active, 0, job.n, both, [=](int64_t k, double x) { ratio[k] = x; }, scratch);
}

}  // namespace
}  // namespace jaxlac
