// The kernel for a store: a thread for each row. bindings/cuda/source.py prints what comes before
// it: the type of the data, `kAxes` and the settings.
#pragma once

#include "numbers.h"

// After the constants that they use.
#include "launch.h"
#include "common/storage/solve.h"

namespace jaxlac {

extern "C" __global__ void __launch_bounds__(kWarp) jaxlac(const Job job) {
  const int64_t row = int64_t{blockIdx.x} * kWarp + threadIdx.x;
  if (row >= job.rows) return;
  Scalar* const scratch =
      reinterpret_cast<Scalar*>(job.outputs[static_cast<int>(Result::kScratch)]);
  storage::solve_row<Scalar>(job, kAxes, row, JAXLAC_SETTINGS, scratch + row * job.scratch_length);
}

}  // namespace jaxlac
