// The operations, tile by tile. This file is compiled once for each instruction set.
#include "cpu/cuts/nearest.h"
#include "cpu/fast_projection/dispatch.h"
#include "cpu/storage/driver.h"
#include "cpu/sweep/block_ratio.h"
#include "common/derivatives.h"
#include "common/operations.h"

namespace jaxlac {
namespace {

// Sets `pin` from the pin bits of the flags.
template <class V>
void set_pins(Tile<V>& t) {
  const Int<V>* flags = flags_of(t);
  for (int64_t k = 0; k < t.n; ++k) {
    const V side = select((flags[k] & kPinUpper) != kFree, t.prefix_upper[k], t.prefix_lower[k]);
    t.pin[k] = select((flags[k] & kPinBits) != kFree, side, kNan);
  }
  if (t.has_total) t.pin[t.n - 1] = t.total;
}

// One round on a response that the caller evaluated.
template <class V>
void sweep_round(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  rows.load(Operand::kTrial, t.trial), rows.load_flags(Operand::kFlags, flags_of(t));
  rows.load(Operand::kLow, t.low), rows.load(Operand::kHigh, t.high);
  rows.load(Operand::kY, t.y), rows.load(Operand::kRate, t.rate),
      rows.load(Operand::kToBreakpoint, t.to_breakpoint);
  set_pins(t);
  for (int64_t k = 0; k < t.n; ++k) t.outcome[k] = flags_of(t)[k] & kBoxBits;

  const StoredResponse<V> cost(t);
  // Under vmap a finished row's count stands still; all the live ones share the largest.
  const V counts = rows.load(Operand::kRound);
  int32_t round = 0;
  for (int i = 0; i < kLanes<V>; ++i) round = max(round, lane(counts, i));
  Mask<V> live;
  Range* const end = broadcast_trials(t, {0, static_cast<int32_t>(t.n), round}, t.ranges, live);
  for (const Range* range = t.ranges; range != end; ++range) {
    forward(t, cost, *range);
    backward(t, cost, *range, job.settings);
  }
  broadcast_trials(t, {0, static_cast<int32_t>(t.n), round}, t.ranges, live);

  for (int64_t k = 0; k < t.n; ++k) {
    const Int<V> side = select_int(t.pin[k] == t.prefix_upper[k], kPinUpper, kPinLower);
    flags_of(t)[k] = t.outcome[k] | select_int(is_pinned(t.pin[k]), side, kFree);
  }
  rows.store(Result::kTrial, t.trial), rows.store_flags(Result::kFlags, flags_of(t));
  rows.store(Result::kLow, t.low), rows.store(Result::kHigh, t.high);
}

template <class V>
void recover_active_set(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  rows.load(Operand::kY, t.y), rows.load(Operand::kLevel, t.level());
  rows.load(Operand::kLeft, t.left), rows.load(Operand::kRight, t.right);
  rows.load_flags(Operand::kPins, flags_of(t));
  set_pins(t);
  recover_from_slopes(t, job.settings);
  rows.store(Result::kLevel, t.level()), rows.store_flags(Result::kActive, t.active);
}

template <class V>
void run_tile(Tile<V>& t, const Rows<V>& rows, const Job& job, void* scratch) {
  switch (job.operation) {
    case Operation::kProject:
    case Operation::kNearest:
    case Operation::kSolveStore:
    case Operation::kSolveQuadraticStore: return;  // see `run`
    case Operation::kBlockRatio: return block_ratio(t, rows);
    case Operation::kSolve:
      return solve(
          t, rows,
          Interpreter(job, *job.program, 0, rows, static_cast<char*>(scratch) + tile_bytes<V>(t.n)),
          job.settings);
    case Operation::kProjectUnchecked: return project_unchecked(t, rows, job.settings);
    case Operation::kCheckFeasibility: return store_feasibility(t, rows, job.settings);
    case Operation::kSweepRound: return sweep_round(t, rows, job);
    case Operation::kRecoverActiveSet: return recover_active_set(t, rows, job);
    case Operation::kRunningSum: return running_sum(t, rows);
    case Operation::kSolveKktSystem: return solve_kkt_system(t, rows);
    case Operation::kPrefixKktResidual: return store_prefix_residual(t, rows, job.settings);
  }
}

template <class V>
void run_tiles(const Job& job, int64_t begin, int64_t end, void* scratch) {
  for (int64_t first = begin; first < end; first += kLanes<V>) {
    Tile<V> tile = tile_in<V>(scratch, job.n, job.is_double);
    run_tile(tile, Rows<V>(job, first, end), job, scratch);
  }
}

// Without scratch memory every float is NaN, every flag inert and every status kNoMemory.
void mark_out_of_memory(const Job& job, int64_t begin, int64_t end) {
  auto fill = [&](Result result, int64_t length, auto value) {
    char* const output = job.outputs[static_cast<int>(result)];
    for (int64_t k = begin * length; output && k < end * length; ++k)
      write(output + k * sizeof value, value);
  };
  auto fill_nan = [&](Result first, Result last, int64_t length) {
    for (int i = static_cast<int>(first); i <= static_cast<int>(last); ++i)
      by_type(job, [&](auto type) { fill(Result(i), length, decltype(type)(kNan)); });
  };
  // These are FLOATS and MEASURES in bindings/abi.py.
  fill_nan(Result::kY, Result::kStockSlope, job.n);
  fill_nan(Result::kPrefixKktResidual, Result::kStart, 1);
  fill(Result::kActive, job.n, int8_t{kFree}), fill(Result::kFlags, job.n, int8_t{kSolved});
  fill(Result::kStatus, 1, int32_t{kNoMemory}), fill(Result::kSteps, 1, int32_t{0});
}

// Beyond this a tile of rows is too large for the cache to serve better than one row at a time.
constexpr int64_t kLongestTile = 1 << 15;

int64_t lanes(const Job& job) {
  const bool projects = job.inputs[static_cast<int>(Operand::kCenter)].data;
  return job.rows > 1 && job.n <= (projects ? kLongestTiledProjection : kLongestTile) ? kWidth : 1;
}

template <class V>
size_t scratch_for(const Job& job) {
  const bool solves = job.operation == Operation::kSolve;
  return tile_bytes<V>(job.n) +
         (solves ? Interpreter::bytes(*job.program, array_bytes<V>(job.n)) : 0);
}

Partition partition(const Job& job) {
  if (job.operation == Operation::kNearest) return {1, 1, false, Nearest::bytes(job)};
  if (job.operation == Operation::kSolveStore) return {1, 1, false, storage::Driver::bytes(job)};
  if (job.operation == Operation::kSolveQuadraticStore)
    return {1, 1, false, *reinterpret_cast<const uint64_t*>(job.program)};
  Partition partition = {1, lanes(job), false, scratch_for<double>(job)};
  auto fit = [&](size_t bytes) {
    partition.scratch_bytes = bytes > partition.scratch_bytes ? bytes : partition.scratch_bytes;
  };
  if (lanes(job) > 1) fit(scratch_for<Vec>(job));
  if (job.operation != Operation::kProject) return partition;
  if (lanes(job) > 1 && !job.is_double) partition.together *= 2;
  partition.parts_per_row = parts_per_row(job),
  partition.needs_progress = may_split(job) || shares_halves(job);
  if (may_split(job)) fit(tile_bytes<Vec>(kLongestSlice));
  return partition;
}

// Without scratch memory a row that has several parts is given up by whoever does the last.
void mark_parts_out_of_memory(const Job& job, int64_t begin, int64_t end) {
  const int64_t parts = partition(job).parts_per_row;
  for (int64_t i = begin; i < end; ++i) {
    if (parts > 1) {
      RowProgress& progress = job.progress[i / parts];
      __atomic_store_n(&progress.refused, 1, __ATOMIC_RELAXED);
      if (__atomic_add_fetch(&progress.parts_done, 1, __ATOMIC_ACQ_REL) < parts) continue;
    }
    mark_out_of_memory(job, i / parts, i / parts + 1);
  }
}

void run(const Job& job, int64_t begin, int64_t end, void* scratch) {
  if (job.operation == Operation::kSolveQuadraticStore)
    by_type(job, [&](auto type) {
      for (int64_t row = begin; row < end; ++row)
        storage::solve_row<decltype(type)>(job, job.batch_axes, row, job.settings, scratch);
    });
  else if (!scratch) mark_parts_out_of_memory(job, begin, end);
  else if (job.operation == Operation::kSolveStore)
    for (int64_t row = begin; row < end; ++row) storage::Driver(job, row, scratch).run();
  else if (job.operation == Operation::kNearest)
    for (int64_t row = begin; row < end; ++row) Nearest(job, row, scratch).run();
  else if (job.operation == Operation::kProject) project_parts(job, begin, end, scratch);
  else if (job.operation == Operation::kBlockRatio && lanes(job) == 1 &&
           job.settings.uses(FastPath::kDirectBlockRatio))
    by_type(job, [&](auto type) {
      for (int64_t row = begin; row < end; ++row)
        block_ratio<decltype(type)>(job, row, static_cast<Pair*>(scratch));
    });
  else if (lanes(job) > 1) run_tiles<Vec>(job, begin, end, scratch);
  else run_tiles<double>(job, begin, end, scratch);
}

}  // namespace

const Kernel JAXLAC_KERNEL = {partition, run};

}  // namespace jaxlac
