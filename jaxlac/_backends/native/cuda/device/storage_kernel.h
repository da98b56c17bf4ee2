// The kernel for a store: one thread solves a row. bindings/cuda/source.py prints what comes before
// it: the type of the data, `kAxes` and the settings.
//
// A large batch has scratch memory for some of its rows only. That many threads work, and each
// takes several rows in turn.
#pragma once

#include "numbers.h"

// After the constants that they use.
#include "launch.h"
#include "common/storage/solve.h"

namespace jaxlac {

extern "C" __global__ void __launch_bounds__(kWarp) jaxlac(const Job job) {
  const int64_t thread = int64_t{blockIdx.x} * kWarp + threadIdx.x, length = job.items;
  const int64_t fitting = job.rows * job.scratch_length / length;
  // If a device's share of the batch has room for no row, every row gets kNoMemory.
  const int64_t workers = fitting ? fitting : job.rows;
  if (thread >= workers) return;
  Scalar* const all = reinterpret_cast<Scalar*>(job.outputs[static_cast<int>(Result::kScratch)]);
  Scalar* const scratch = fitting ? all + thread * length : nullptr;
  const Settings settings = JAXLAC_SETTINGS;
  for (int64_t row = thread; row < job.rows; row += workers)
    storage::solve_row<Scalar>(job, kAxes, row, settings, scratch);
}

}  // namespace jaxlac
