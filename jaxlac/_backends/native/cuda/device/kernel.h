// The kernel: one operation, and a team of threads for each row. bindings/cuda/source.py prints
// what comes before it: the type, the layout, the settings and the cost's formulas.
#pragma once

#include "active_set.h"
#include "feasibility.h"
#include "interpreter.h"
#include "prefix_residual.h"
#include "sweep.h"
#include "vertices.h"
#include "common/derivatives.h"
#include "common/operations.h"

namespace jaxlac {
namespace {

template <Operation operation>
JAXLAC_INLINE void run(Row& t, const Rows<Vec>& rows, const Settings& settings) {
  if constexpr (operation == Operation::kProject) project(t, rows, settings);
  if constexpr (operation == Operation::kSolve) solve(t, rows, Interpreter(rows), settings);
  if constexpr (operation == Operation::kProjectUnchecked) project_unchecked(t, rows, settings);
  if constexpr (operation == Operation::kCheckFeasibility) store_feasibility(t, rows, settings);
  if constexpr (operation == Operation::kBlockRatio) block_ratio(t, rows);
  if constexpr (operation == Operation::kRunningSum) running_sum(t, rows);
  if constexpr (operation == Operation::kSolveKktSystem) solve_kkt_system(t, rows);
  if constexpr (operation == Operation::kPrefixKktResidual)
    store_prefix_residual(t, rows, settings);
}

// Hands out the memory of a thread's arrays, `step` entries apart.
struct Allocator {
  Vec* floats;
  VecInt* integers;
  int64_t step;

  JAXLAC_INLINE void advance() { floats += step, integers += step; }
  JAXLAC_INLINE void operator()(Array<Vec>& array) { array.start = floats, advance(); }
  JAXLAC_INLINE void operator()(Array<VecInt>& array) { array.start = integers, advance(); }
};

}  // namespace

extern "C" __global__ void __launch_bounds__(kBlockThreads, 1) jaxlac(const Job job) {
  // A team beyond the batch keeps in step with its warp by solving the last row again.
  const bool is_spare = team_number() >= job.rows;
  if (kByWarp && !any_row(!is_spare)) return;
  const int64_t row = is_spare ? job.rows - 1 : team_number();

  Row t;
  const int64_t items = kInScratch ? job.items : kItems, first = team_rank() * items;
  t.length = static_cast<Index>(job.n), t.is_double = sizeof(Scalar) == sizeof(double);
  t.first = static_cast<Index>(first < job.n ? first : job.n);
  t.n = static_cast<Index>(items < job.n - t.first ? items : job.n - t.first);

  Vec floats[kInScratch ? 1 : kArrays * kItems] = {};
  VecInt integers[kInScratch ? 1 : kArrays * kItems] = {};
  if constexpr (kInScratch) {
    char* const scratch = job.outputs[static_cast<int>(Result::kScratch)];
    Vec* const own = reinterpret_cast<Vec*>(scratch) + row * job.scratch_length + threadIdx.x;
    t.for_each_array(Allocator{own, reinterpret_cast<VecInt*>(own), items * kBlockThreads});
  } else {
    t.for_each_array(Allocator{floats, integers, kItems});
  }

  Settings settings = Formulas::settings();
  settings.big_m = power_of_two(static_cast<int>(job.big_m_exponent));
  run<kOperation>(t, Rows<Vec>(job, row, t, !is_spare), settings);
}

}  // namespace jaxlac
