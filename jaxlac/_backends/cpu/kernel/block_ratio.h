// The backward pass of a lone row's projection, straight from XLA's buffers.
#pragma once

#include "transposing.h"

namespace jaxlac {
namespace {

// Blocks end at random, so nothing here branches on them.
JAXLAC_INLINE double kept(double x, bool wanted) { return from_bits(bits(x) & -int64_t{wanted}); }

// As `over_blocks` of the terms and the free coordinates' weights. `scratch` holds two rows, each
// with a vector to spare.
template <class T>
void block_ratio(const Job& job, int64_t row, double* const scratch) {
  const Run<T> terms(job, Operand::kTerms, row), weights(job, Operand::kWeights, row);
  const Run<int8_t> active(job, Operand::kActive, row);
  const int64_t n = job.n;
  double *const tops = scratch, *const bottoms = scratch + n + kWidth;
  double top = 0, bottom = 0;
  int64_t block = 0;
  for (int64_t k = 0; k < n; ++k) {
    const bool goes_on = active[k] <= kLowBits;
    tops[block] = top += terms[k];
    bottoms[block] = bottom += kept(weights[k], (active[k] & kLowBits) == kFree);
    top = kept(top, goes_on), bottom = kept(bottom, goes_on), block += !goes_on;
  }
  for (int64_t i = 0; i < block; i += kWidth) {
    const Wide below = read<Wide>(bottoms + i);
    write(tops + i, pick(below > 0.0, read<Wide>(tops + i) / below, 0.0));
  }
  tops[block] = 0, block = 0;
  T* const ratio = reinterpret_cast<T*>(job.outputs[static_cast<int>(Result::kRatio)]) + row * n;
  for (int64_t k = 0; k<n; block += active[k++]> kLowBits) ratio[k] = tops[block];
}

}  // namespace
}  // namespace jaxlac
