// The operations, tile by tile. This file is compiled once for each instruction set.
#include "check.h"
#include "long_rows.h"
#include "separable.h"
#include "settle.h"
#include "verdict.h"

namespace jaxlac {
namespace {

template <class V>
void load_bounds(Tile<V>& t, const Rows<V>& rows) {
  rows.load(Operand::kLower, t.lower), rows.load(Operand::kUpper, t.upper);
  rows.load(Operand::kPrefixLower, t.prefix_lower);
  rows.load(Operand::kPrefixUpper, t.prefix_upper);
  t.has_total = rows.has(Operand::kTotal);
  t.total = t.has_total ? rows.load(Operand::kTotal) : V{};
}

// Turns the pins of the flags into sums.
template <class V>
void set_pins(Tile<V>& t) {
  const Int<V>* flags = t.flags();
  for (int64_t k = 0; k < t.n; ++k) {
    const V side = pick((flags[k] & kPinUpper) != kFree, t.prefix_upper[k], t.prefix_lower[k]);
    t.pin[k] = pick((flags[k] & kPinBits) != kFree, side, kNan);
  }
  if (t.has_total) t.pin[t.n - 1] = t.total;
}

template <class V>
Scores<V> load_scores(const Tile<V>& t, const Rows<V>& rows) {
  Scores<V> scores = t.scores();
  rows.load(Operand::kCenter, scores.z), rows.load(Operand::kWeights, scores.weight);
  scores.rate.mask = scores.weight.mask;
  for (int64_t k = 0; k < scores.weight.stored(t.n); ++k) scores.rate[k] = 1.0 / scores.weight[k];
  return scores;
}

// Whether y has run out to `far` where no bound holds it, or to the horizon.
template <class V>
Mask<V> escapes(const Tile<V> t, double far, const Limits limits) {
  Mask<V> within = everywhere<V>();
  for (int64_t k = 0; k < t.n; ++k) within &= abs(t.y[k]) < far;
  if (!any(!within)) return !within;
  within = everywhere<V>();
  for (int64_t k = 0; k < t.n; ++k) {
    const V y = t.y[k], bound = pick(y > 0.0, t.upper[k], t.lower[k]);
    within &= (abs(y) < far) | ((abs(y) < limits.horizon) & (abs(bound) < limits.horizon));
  }
  return !within;
}

template <class V>
void fail(Int<V>& status, Mask<V> rows, int64_t reason) {
  status = pick_int((status == kOk) & rows, reason, status);
}

// The rows that have `failed` are stored blank.
template <class V>
void store_optimum(const Tile<V>& t, const Rows<V>& rows, Mask<V> failed, Int<V> status,
                   Int<V> rounds) {
  for (int64_t k = 0; any(failed) && k < t.n; ++k) {
    t.y[k] = pick(failed, kNan, t.y[k]);
    t.level()[k] = pick(failed, kNan, t.level()[k]);
    t.active[k] = pick_int(failed, kFree, t.active[k]);
  }
  rows.store(Result::kY, t.y), rows.store(Result::kLevel, t.level());
  rows.store_flags(Result::kActive, t.active);
  rows.store_count(Result::kStatus, status), rows.store_count(Result::kSteps, rounds);
}

// Finds y, the levels and the active set, for the rows whose status is still kOk.
template <class V>
void solve_quadratic(Tile<V>& t, const Rows<V>& rows, const Job& job, Int<V>& status,
                     Int<V>& rounds) {
  const Limits& limits = job.limits;
  Scores<V> scores = load_scores(t, rows);
  status = pick_int(status != kOk, status, score_status(t, scores));
  status = pick_int(status != kOk, status, set_status(t, job));
  limit_box(t, limits);
  pin_equalities(t);

  const Mask<V> ok = status == kOk;
  const Quadratic<V> cost = quadratic_cost(t, scores);
  Mask<V> unfinished = project(t, cost, ok, rounds, limits);
  unfinished |= restore_order(t, cost, ok, rounds, limits);
  fail<V>(status, escapes(t, limits.horizon, limits), kUnbounded);
  fail<V>(status, unfinished, kMaxSteps);
  auto slopes = [y = t.y, z = cost.z, weight = cost.weight](int64_t k) {
    const V slope = weight[k] * (y[k] - z[k]);
    return Slopes<V>{slope, slope};
  };
  settle(t, slopes, limits);
}

template <class V>
void project(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  Int<V> status = {}, rounds = {};
  solve_quadratic(t, rows, job, status, rounds);
  store_optimum(t, rows, status != kOk, status, rounds);
}

template <class V>
void settle_between_slopes(Tile<V>& t, const Limits& limits) {
  settle(t, [&t](int64_t k) { return Slopes<V>{t.left[k], t.right[k]}; }, limits);
}

// As solve_quadratic, for any other cost.
template <class V>
void solve_separable(Tile<V>& t, const Rows<V>& rows, const Machine& machine, Judge<V>& judge,
                     const Job& job, Int<V>& status, Int<V>& rounds) {
  const Limits& limits = job.limits;
  status = pick_int(status != kOk, status, set_status(t, job));
  limit_box(t, limits);
  pin_equalities(t);
  flatten_box(t);
  if (!(machine.repeats() && rows.repeats(Operand::kLower) && rows.repeats(Operand::kUpper)))
    set_bound_slopes(t, machine, limits);
  const Mask<V> unfinished = solve_program(t, machine, status == kOk, rounds, limits);
  fail<V>(status,
          escapes(t, machine.has(Routine::kInverse) ? limits.horizon : limits.reach, limits),
          kUnbounded);
  fail<V>(status, unfinished, kMaxSteps);
  if (machine.traits().may_kink) {
    judge.round(), judge.find_kinks();
    return settle_between_slopes(t, limits);
  }
  auto slopes = [&t](int64_t k) {
    const V inside = pick(t.y[k] >= t.upper[k], t.at_upper[k], t.level()[k]);
    const V slope = pick(t.y[k] <= t.lower[k], t.at_lower[k], inside);
    return Slopes<V>{slope, slope};
  };
  settle(t, slopes, limits);
}

template <class V>
size_t machine_offset(int64_t n) {
  return Tile<V>::bytes(n) + (kLanes<V> == 1 ? Pieces::bytes() : 0);
}

// The whole of `solve`: the search, and the verdict on what it finds.
template <class V>
void solve(Tile<V>& t, const Rows<V>& rows, const Job& job, void* scratch) {
  const Machine machine(job, rows, static_cast<char*>(scratch) + machine_offset<V>(t.n));
  const Traits& traits = machine.traits();
  Judge<V> judge(t, machine, job, job.limits);
  load_bounds(t, rows);
  Int<V> status = {}, rounds = {};
  if (rows.has(Operand::kValid)) fail<V>(status, rows.load(Operand::kValid) == 0.0, kInvalid);
  if (rows.has(Operand::kCenter)) solve_quadratic(t, rows, job, status, rounds), flatten_box(t);
  else solve_separable(t, rows, machine, judge, job, status, rounds);

  if (!traits.may_kink) judge.round();
  judge.evaluate();
  const V value = judge.value(), residual = judge.residual();
  fail<V>(status, !is_finite(value), kNotFinite);
  fail<V>(status, !(residual <= job.limits.confirmed_ulps * job.limits.eps), kInaccurate);
  // A defect explains a failed search, but not a fault of the set.
  if (traits.spot_checked)
    status = pick_int(judge.is_concave() & (status != kInfeasible) & (status != kInvalid),
                      kNotConvex, status);

  const Mask<V> failed = (status != kOk) & (status != kInaccurate);
  for (int64_t k = 0; any(failed) && k < t.n; ++k) t.left[k] = pick(failed, kNan, t.left[k]);
  store_optimum(t, rows, failed, status, rounds);
  rows.store(Result::kSlope, t.left);
  rows.store_measure(Result::kValue, pick(failed, kNan, value));
  rows.store_measure(Result::kResidual, pick(failed, kNan, residual));
}

template <class V>
void refine(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  const Scores<V> scores = load_scores(t, rows);
  limit_box(t, job.limits);
  pin_equalities(t);
  Int<V> rounds = {};
  project(t, quadratic_cost(t, scores), everywhere<V>(), rounds, job.limits);
  rows.store(Result::kY, t.y);
}

template <class V>
void check(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  rows.store_count(Result::kStatus, set_status(t, job));
}

// One round on a response that the caller evaluated.
template <class V>
void advance(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  rows.load(Operand::kTrial, t.trial), rows.load_flags(Operand::kFlags, t.flags());
  rows.load(Operand::kLow, t.low), rows.load(Operand::kHigh, t.high);
  rows.load(Operand::kY, t.y), rows.load(Operand::kRate, t.rate), rows.load(Operand::kGap, t.gap);
  set_pins(t);
  for (int64_t k = 0; k < t.n; ++k) t.outcome[k] = t.flags()[k] & kLowBits;

  const Tabulated<V> cost(t);
  // Under vmap a finished row's count stands still; all the live ones share the largest.
  const V counts = rows.load(Operand::kRound);
  int32_t round = 0;
  for (int i = 0; i < kLanes<V>; ++i) round = max(round, lane(counts, i));
  Mask<V> live;
  Range* const end = spread(t, {0, static_cast<int32_t>(t.n), round}, t.ranges, live);
  for (const Range* range = t.ranges; range != end; ++range) {
    forward(t, cost, *range);
    backward(t, cost, *range, job.limits);
  }
  spread(t, {0, static_cast<int32_t>(t.n), round}, t.ranges, live);

  for (int64_t k = 0; k < t.n; ++k) {
    const Int<V> side = pick_int(t.pin[k] == t.prefix_upper[k], kPinUpper, kPinLower);
    t.flags()[k] = t.outcome[k] | pick_int(t.pin[k] == t.pin[k], side, kFree);
  }
  rows.store(Result::kTrial, t.trial), rows.store_flags(Result::kFlags, t.flags());
  rows.store(Result::kLow, t.low), rows.store(Result::kHigh, t.high);
}

template <class V>
void settle(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows);
  rows.load(Operand::kY, t.y), rows.load(Operand::kLevel, t.level());
  rows.load(Operand::kLeft, t.left), rows.load(Operand::kRight, t.right);
  rows.load_flags(Operand::kPins, t.flags());
  set_pins(t);
  settle_between_slopes(t, job.limits);
  rows.store(Result::kLevel, t.level()), rows.store_flags(Result::kActive, t.active);
}

// sum(terms) / sum(weights of the free coordinates) over each block: the whole backward pass but
// for elementwise work.
template <class V>
void block_ratio(const Tile<V> t, const Rows<V>& rows) {
  Sums<V> loaded = t.sums();
  rows.load(Operand::kTerms, loaded.terms), rows.load(Operand::kWeights, loaded.weights);
  rows.load_flags(Operand::kActive, t.active);
  const Sums<V> sums = loaded;
  V top = {}, bottom = {}, ratio = {};
  for (int64_t k = 0; k < t.n; ++k) {
    top += sums.terms[k];
    bottom += pick((t.active[k] & kLowBits) == kFree, sums.weights[k], V{});
    sums.result[k] = pick(bottom > 0.0, top / bottom, V{});
    const auto ends = t.active[k] > kLowBits;
    top = pick(ends, V{}, top), bottom = pick(ends, V{}, bottom);
  }
  for (int64_t k = t.n - 1; k >= 0; --k)
    sums.result[k] = ratio = pick(t.active[k] > kLowBits, sums.result[k], ratio);
  rows.store(Result::kRatio, sums.result);
}

template <class V>
void running_sum(const Tile<V> t, const Rows<V>& rows) {
  Sums<V> loaded = t.sums();
  rows.load(Operand::kTerms, loaded.terms);
  const Sums<V> sums = loaded;
  RunningSum<V> sum;
  for (int64_t k = 0; k < t.n; ++k) {
    sum.local += sums.terms[k];
    sums.result[k] = sum.base + sum.local;
    sum.carry(k);
  }
  rows.store(Result::kSums, sums.result);
}

template <class V>
void judge(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  Sums<V> sums = t.sums();
  load_bounds(t, rows);
  rows.load(Operand::kY, t.y), rows.load(Operand::kLevel, t.level());
  rows.load(Operand::kTerms, sums.terms);
  rows.store_measure(Result::kMisfit, misfit(t, sums.terms, sums.result, false, job.limits));
}

template <class V>
void run_tile(Tile<V>& t, const Rows<V>& rows, const Job& job, void* scratch) {
  switch (job.operation) {
    case Operation::kProject: return project(t, rows, job);
    case Operation::kSolve: return solve(t, rows, job, scratch);
    case Operation::kRefine: return refine(t, rows, job);
    case Operation::kCheck: return check(t, rows, job);
    case Operation::kAdvance: return advance(t, rows, job);
    case Operation::kSettle: return settle(t, rows, job);
    case Operation::kBlockRatio: return block_ratio(t, rows);
    case Operation::kRunningSum: return running_sum(t, rows);
    case Operation::kMisfit: return judge(t, rows, job);
  }
}

template <class V>
void run_tiles(const Job& job, int64_t begin, int64_t end, void* scratch) {
  for (int64_t first = begin; first < end; first += kLanes<V>) {
    Tile<V> tile(job.n, scratch);
    run_tile(tile, Rows<V>(job, first, end, first > begin), job, scratch);
  }
}

// Without scratch memory every float is NaN, every flag inert and every status kNoMemory.
void give_up(const Job& job, int64_t begin, int64_t end) {
  auto fill = [&](Result result, int64_t length, auto value) {
    char* const output = job.outputs[static_cast<int>(result)];
    for (int64_t k = begin * length; output && k < end * length; ++k)
      write(output + k * sizeof value, value);
  };
  constexpr Result kFloats[] = {Result::kY,    Result::kLevel, Result::kTrial, Result::kLow,
                                Result::kHigh, Result::kSums,  Result::kRatio, Result::kSlope};
  auto blank = [&](Result result, int64_t length) {
    if (job.is_double) fill(result, length, kNan);
    else fill(result, length, static_cast<float>(kNan));
  };
  for (const Result result : kFloats) blank(result, job.n);
  blank(Result::kMisfit, 1), blank(Result::kValue, 1), blank(Result::kResidual, 1);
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
  return machine_offset<V>(job.n) +
         (solves ? Machine::bytes(*job.program, Tile<V>::array_bytes(job.n)) : 0);
}

size_t scratch_bytes(const Job& job) {
  return lanes(job) > 1 ? scratch_for<Wide>(job) : scratch_for<double>(job);
}

void run(const Job& job, int64_t begin, int64_t end, void* scratch) {
  if (!scratch) give_up(job, begin, end);
  else if (lanes(job) > 1) run_tiles<Wide>(job, begin, end, scratch);
  else run_tiles<double>(job, begin, end, scratch);
}

}  // namespace

const Kernel JAXLAC_KERNEL = {lanes, scratch_bytes, run};

}  // namespace jaxlac
