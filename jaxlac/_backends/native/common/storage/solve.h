// One row of a store whose costs are piecewise quadratic, from its operands to its results.
#pragma once

#include "cycle.h"

namespace jaxlac {
namespace {
namespace storage {

// A `QuadraticStore` of _problem/schedule.py. A cycle's start has no data.
template <class T, class Table = CostTable<T>>
struct QuadraticStore {
  int64_t n;
  Table flow, stock;
  Column<T> retention, inflow, start;

  // The optimum, in the scratch memory, or null if there is none. It adds its runs to `runs`.
  JAXLAC_INLINE const Decision* solve(const Settings& settings, Arena take, int& runs) const {
    Decision* schedule;
    take(schedule, (start.data ? 1 : 3) * (n + 1));
    DynamicProgram program(n, flow, stock, retention, inflow, settings, take);
    if (!start.data) schedule = Cycle(program, settings, schedule).solve();
    else if (!program.solve({start[0], start[0], 0}, schedule)) schedule = nullptr;
    return runs += program.runs, schedule;
  }
};

// `Job` is the platform's, and has so many batch axes. The scratch is null if there was no memory.
// A row that fails gets zeros.
template <class T, class Job>
JAXLAC_INLINE void solve_row(const Job& job, int axes, int64_t row, const Settings& settings,
                             void* scratch) {
  const int64_t n = job.n;
  auto column = [&](StorageOperand operand) {
    const auto& input = job.inputs[static_cast<int>(operand)];
    const char* start = input.data;
    for (int64_t axis = axes - 1, rest = row; start && axis >= 0; rest /= job.batch[axis--])
      start += rest % job.batch[axis] * input.strides[axis];
    return Column<T>{reinterpret_cast<const T*>(start), start ? input.length : 0};
  };
  auto table = [&](StorageOperand breakpoints, StorageOperand starts, StorageOperand ends) {
    return CostTable<T>{column(breakpoints).data, column(starts).data, column(ends).data,
                        column(starts).length / n, n};
  };
  const QuadraticStore<T> store = {
      n,
      table(StorageOperand::kFlowBreakpoints, StorageOperand::kFlowStartSlopes,
            StorageOperand::kFlowEndSlopes),
      table(StorageOperand::kStockBreakpoints, StorageOperand::kStockStartSlopes,
            StorageOperand::kStockEndSlopes),
      column(StorageOperand::kRetention),
      column(StorageOperand::kInflow),
      column(StorageOperand::kStart)};
  int runs = 0;
  const Decision* const found =
      scratch ? store.solve(settings, {static_cast<char*>(scratch)}, runs) : nullptr;

  auto output = [&](Result result) { return job.outputs[static_cast<int>(result)]; };
  auto floats = [&](Result result) { return reinterpret_cast<T*>(output(result)); };
  for (int64_t t = 0, at = row * n; t < n; ++t, ++at) {
    const Decision step = found ? found[t + 1] : Decision{};
    floats(Result::kY)[at] = step.y, floats(Result::kStock)[at] = step.stock;
    floats(Result::kLevel)[at] = step.level;
    output(Result::kActive)[at] = step.flow_state | step.stock_state << kStockShift;
  }
  floats(Result::kStart)[row] = found ? found[0].y : 0;
  reinterpret_cast<int*>(output(Result::kSteps))[row] = runs;
  reinterpret_cast<int*>(output(Result::kStatus))[row] = found     ? kOk
                                                         : scratch ? kInfeasible
                                                                   : kNoMemory;
}

}  // namespace storage
}  // namespace
}  // namespace jaxlac
