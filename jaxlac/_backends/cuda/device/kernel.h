// The kernel: one operation, and a team of threads for each row. ../source.py prints what comes
// before it: the type, the layout, the limits and the cost's formulas.
#pragma once

#include "kernels/linear.h"
#include "kernels/operations.h"

namespace jaxlac {
namespace {

template <Operation operation>
JAXLAC_INLINE void run(Row& t, const Rows<Wide>& rows, const Limits& limits) {
  if constexpr (operation == Operation::kProject) project(t, rows, limits);
  if constexpr (operation == Operation::kSolve) solve(t, rows, Machine(rows), limits);
  if constexpr (operation == Operation::kRefine) refine(t, rows, limits);
  if constexpr (operation == Operation::kCheck) check(t, rows, limits);
  if constexpr (operation == Operation::kBlockRatio) block_ratio(t, rows);
  if constexpr (operation == Operation::kRunningSum) running_sum(t, rows);
  if constexpr (operation == Operation::kBalance) balance(t, rows);
  if constexpr (operation == Operation::kMisfit) judge(t, rows, limits);
}

// Hands out the memory of a thread's arrays, `step` entries apart.
struct Claims {
  Wide* floats;
  WideInt* integers;
  int64_t step;

  JAXLAC_INLINE void advance() { floats += step, integers += step; }
  JAXLAC_INLINE void operator()(Array<Wide>& array) { array.start = floats, advance(); }
  JAXLAC_INLINE void operator()(Array<WideInt>& array) { array.start = integers, advance(); }
};

}  // namespace

extern "C" __global__ void __launch_bounds__(kByWarp ? kWarpRows * kWarp : kMostThreads, 1)
    jaxlac(const Job job) {
  const int64_t row = team_number();
  if (row >= job.rows) return;

  Row t;
  const int64_t items = kInScratch ? job.items : kItems, first = team_rank() * items;
  t.length = static_cast<Index>(job.n), t.is_double = sizeof(Scalar) == sizeof(double);
  t.first = static_cast<Index>(first < job.n ? first : job.n);
  t.n = static_cast<Index>(items < job.n - t.first ? items : job.n - t.first);

  Wide floats[kInScratch ? 1 : Row::kArrays * kItems] = {};
  WideInt integers[kInScratch ? 1 : Row::kArrays * kItems] = {};
  if constexpr (kInScratch) {
    char* const scratch = job.outputs[static_cast<int>(Result::kScratch)];
    Wide* const own = reinterpret_cast<Wide*>(scratch) + row * job.scratch_length + threadIdx.x;
    t.claim(Claims{own, reinterpret_cast<WideInt*>(own), items * kMostThreads});
  } else {
    t.claim(Claims{floats, integers, kItems});
  }

  Limits limits = Formulas::limits();
  limits.horizon = power_of_two(static_cast<int>(job.horizon_exponent));
  run<kOperation>(t, Rows<Wide>(job, row, t), limits);
}

}  // namespace jaxlac
