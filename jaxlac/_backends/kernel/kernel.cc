// The operations, tile by tile. This file is compiled once for each instruction set.
// ../native.py lists each operation's operands and results; the bounds, where used, come first.
#include "check.h"
#include "families.h"
#include "long_rows.h"
#include "settle.h"

namespace jaxlac {
namespace {

constexpr int kAfterBounds = 5;

template <class V>
void load_bounds(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  rows.load(0, t.lower), rows.load(1, t.upper);
  rows.load(2, t.prefix_lower), rows.load(3, t.prefix_upper);
  t.total = rows.load(4), t.has_total = job.has_total;
}

// Turns the pins of `flags` into sums.
template <class V>
void set_pins(Tile<V>& t, const Int<V>* flags) {
  for (int64_t k = 0; k < t.n; ++k) {
    const V side = pick((flags[k] & kPinUpper) != kFree, t.prefix_upper[k], t.prefix_lower[k]);
    t.pin[k] = pick((flags[k] & kPinBits) != kFree, side, kNan);
  }
  if (t.has_total) t.pin[t.n - 1] = t.total;
}

// Scores in a, weights in b.
template <class V>
Quadratic<V> quadratic_cost(Tile<V>& t) {
  t.c.mask = t.b.mask;
  for (int64_t k = 0; k < t.b.stored(t.n); ++k) t.c[k] = 1.0 / t.b[k];
  return {t.a, t.b, t.c, t.lower, t.upper};
}

template <class V>
Mask<V> reaches_horizon(const Tile<V> t, const Limits limits) {
  Mask<V> within = everywhere<V>();
  for (int64_t k = 0; k < t.n; ++k) within &= abs(t.y[k]) < limits.horizon;
  return !within;
}

template <class V>
void store_optimum(Tile<V>& t, const Rows<V>& rows, Int<V> status, Int<V> rounds) {
  const auto failed = status != kOk;
  for (int64_t k = 0; any(failed) && k < t.n; ++k) {
    t.y[k] = pick(failed, kNan, t.y[k]);
    t.trial[k] = pick(failed, kNan, t.trial[k]);
    t.active[k] = pick_int(failed, kFree, t.active[k]);
  }
  rows.store(0, t.y), rows.store_flags(1, t.active);
  rows.store_count(2, status), rows.store_count(3, rounds), rows.store(4, t.trial);
}

template <class V>
void solve(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  const Limits& limits = job.limits;
  const bool quadratic = job.family == kQuadratic;
  load_bounds(t, rows, job);
  rows.load(kAfterBounds, t.a), rows.load(kAfterBounds + 1, t.b);
  if (!quadratic) rows.load(kAfterBounds + 2, t.c);
  Int<V> status = quadratic ? score_status(t) : Int<V>{};
  status = pick_int(status != kOk, status, set_status(t, limits));
  limit_box(t, limits);
  pin_equalities(t);

  const Mask<V> ok = status == kOk;
  Int<V> rounds = {};
  Mask<V> unfinished;
  if (quadratic) {
    const Quadratic<V> cost = quadratic_cost(t);
    unfinished = project(t, cost, ok, rounds, limits);
    unfinished |= restore_order(t, cost, ok, rounds, limits);
  } else {
    unfinished = job.family == kPower  ? solve_family<Power>(t, ok, rounds, limits)
                 : job.family == kPole ? solve_family<Pole>(t, ok, rounds, limits)
                                       : solve_family<Exponential>(t, ok, rounds, limits);
  }
  status = pick_int(ok & reaches_horizon(t, limits), kUnbounded, status);
  status = pick_int(ok & unfinished, kMaxSteps, status);
  if (quadratic) {
    settle(
        t,
        [y = t.y, z = t.a, weight = t.b](int64_t k) {
          const V slope = weight[k] * (y[k] - z[k]);
          return Slopes<V>{slope, slope};
        },
        limits);
  } else {
    settle(
        t,
        [&t](int64_t k) {
          const V inside = pick(t.y[k] >= t.upper[k], t.right[k], t.trial[k]);
          const V slope = pick(t.y[k] <= t.lower[k], t.left[k], inside);
          return Slopes<V>{slope, slope};
        },
        limits);
  }
  store_optimum(t, rows, status, rounds);
}

template <class V>
void refine(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows, job);
  rows.load(kAfterBounds, t.a), rows.load(kAfterBounds + 1, t.b);
  limit_box(t, job.limits);
  pin_equalities(t);
  Int<V> rounds = {};
  project(t, quadratic_cost(t), everywhere<V>(), rounds, job.limits);
  rows.store(0, t.y);
}

template <class V>
void check(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows, job);
  rows.store_count(0, set_status(t, job.limits));
}

// One round on a response that the caller evaluated.
template <class V>
void advance(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows, job);
  V* const arrays[] = {t.trial, t.low, t.high, t.y, t.rate, t.gap};
  for (int i = 0; i < 6; ++i) rows.load(kAfterBounds + i, arrays[i]);
  rows.load_flags(kAfterBounds + 6, t.active);
  set_pins(t, t.active);
  for (int64_t k = 0; k < t.n; ++k) t.outcome[k] = t.active[k] & kLowBits;

  const Tabulated<V> cost(t);
  // Under vmap a finished row's count stands still; all the live ones share the largest.
  const V counts = rows.load(kAfterBounds + 7);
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
    t.active[k] = t.outcome[k] | pick_int(t.pin[k] == t.pin[k], side, kFree);
  }
  rows.store(0, t.trial), rows.store(1, t.low), rows.store(2, t.high),
      rows.store_flags(3, t.active);
}

template <class V>
void settle(Tile<V>& t, const Rows<V>& rows, const Job& job) {
  load_bounds(t, rows, job);
  V* const arrays[] = {t.y, t.trial, t.left, t.right};
  for (int i = 0; i < 4; ++i) rows.load(kAfterBounds + i, arrays[i]);
  rows.load_flags(kAfterBounds + 4, t.active);
  set_pins(t, t.active);
  settle(t, [&t](int64_t k) { return Slopes<V>{t.left[k], t.right[k]}; }, job.limits);
  rows.store(0, t.trial), rows.store_flags(1, t.active);
}

// sum(x) / sum(weight of the free coordinates) over each block: the whole backward pass but for
// elementwise work.
template <class V>
void block_ratio(Tile<V>& tile, const Rows<V>& rows) {
  rows.load(0, tile.a), rows.load(1, tile.b), rows.load_flags(2, tile.active);
  const Tile<V> t = tile;
  V top = {}, bottom = {}, ratio = {};
  for (int64_t k = 0; k < t.n; ++k) {
    top += t.a[k];
    bottom += pick((t.active[k] & kLowBits) == kFree, t.b[k], V{});
    t.y[k] = pick(bottom > 0.0, top / bottom, V{});
    const auto ends = t.active[k] > kLowBits;
    top = pick(ends, V{}, top), bottom = pick(ends, V{}, bottom);
  }
  for (int64_t k = t.n - 1; k >= 0; --k)
    t.y[k] = ratio = pick(t.active[k] > kLowBits, t.y[k], ratio);
  rows.store(0, t.y);
}

template <class V>
void run_tiles(const Job& job, int64_t begin, int64_t end, void* scratch) {
  for (int64_t first = begin; first < end; first += kLanes<V>) {
    Tile<V> tile(job.n, scratch);
    const Rows<V> rows(job, first, end);
    switch (job.operation) {
      case kSolve:
        solve(tile, rows, job);
        break;
      case kRefine:
        refine(tile, rows, job);
        break;
      case kCheck:
        check(tile, rows, job);
        break;
      case kAdvance:
        advance(tile, rows, job);
        break;
      case kSettle:
        settle(tile, rows, job);
        break;
      case kBlockRatio:
        block_ratio(tile, rows);
        break;
    }
  }
}

// Without scratch memory every float is NaN, every flag inert and every status kNoMemory.
void give_up(const Job& job, int64_t begin, int64_t end) {
  constexpr const char* kResultKinds[] = {"fbssf", "f", "s", "fffb", "fb", "f"};
  for (int i = 0; const char kind = kResultKinds[job.operation][i]; ++i) {
    char* const result = job.results[i];
    const int64_t length = kind == 's' ? 1 : job.n;
    for (int64_t k = begin * length; result && k < end * length; ++k) {
      if (kind == 's') write(result + 4 * k, static_cast<int32_t>(kNoMemory));
      else if (kind == 'b') result[k] = job.operation == kAdvance ? kSolved : kFree;
      else if (job.is_double) write(result + 8 * k, kNan);
      else write(result + 4 * k, static_cast<float>(kNan));
    }
  }
}

// Beyond this a tile of rows is too large for the cache to serve better than one row at a time.
constexpr int64_t kLongestTile = 1 << 15;

int64_t lanes(const Job& job) {
  const bool projects = job.operation <= kRefine && job.family == kQuadratic;
  return job.rows > 1 && job.n <= (projects ? kLongestTiledProjection : kLongestTile) ? kWidth : 1;
}

size_t scratch_bytes(const Job& job) {
  return lanes(job) > 1 ? Tile<Wide>::bytes(job.n) : Tile<double>::bytes(job.n) + Pieces::bytes();
}

void run(const Job& job, int64_t begin, int64_t end, void* scratch) {
  if (!scratch) give_up(job, begin, end);
  else if (lanes(job) > 1) run_tiles<Wide>(job, begin, end, scratch);
  else run_tiles<double>(job, begin, end, scratch);
}

}  // namespace

const Kernel JAXLAC_KERNEL = {lanes, scratch_bytes, run};

}  // namespace jaxlac
