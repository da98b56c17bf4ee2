// A store whose costs are piecewise quadratic, and which is not a cycle: docs/algorithms.md derives
// the method.
//
// It is scalar code in double, which a CPU thread and a GPU thread run alike. Twin:
// jax/storage/dynamic_program.py.
#pragma once

#include "cost.h"
#include "slope_graph.h"
#include "staircase.h"

namespace jaxlac {
namespace {
namespace storage {

// A row with NaN or huge input is solved too, before it is refused. A graph relies on its numbers
// being finite and well short of kBeyond, so every input passes through this.
JAXLAC_INLINE double bounded(double x) { return clamp(x, -0x1p700, 0x1p700); }

// One row of an operand.
template <class T>
struct Column {
  const T* data;
  int64_t length;

  JAXLAC_INLINE double operator[](int64_t t) const { return bounded(data[length > 1 ? t : 0]); }
};

// A `PiecewiseQuadratic` of _problem/schedule.py. A step's entries are `stride` apart.
// Unless it `kIsBounded` already, its numbers pass through `bounded`.
template <class T, bool kIsBounded = false>
struct CostTable {
  const T *breakpoints, *start_slopes, *end_slopes;
  int64_t intervals, stride;

  // Writes the vertices of step t, without the empty intervals, and returns their count.
  JAXLAC_INLINE int read(int64_t t, CostVertex* vertices) const {
    auto get = [](T x) { return kIsBounded ? x : bounded(x); };
    int count = 0;
    Point last = {get(breakpoints[t]), -kSteepest};
    for (int64_t at = t; at < intervals * stride; at += stride) {
      const double end = get(breakpoints[at + stride]);
      if (!(end > last.x)) continue;
      vertices[count++].at = last = {last.x, greater(get(start_slopes[at]), last.slope)};
      vertices[count++].at = last = {end, greater(get(end_slopes[at]), last.slope)};
    }
    if (count) return count;
    vertices[0].at = vertices[1].at = {last.x, greater(get(start_slopes[t]), last.slope)};
    return 2;
  }
};

// Hands out scratch memory. bindings/abi.py gives its size.
struct Arena {
  char* unused;

  template <class T>
  JAXLAC_INLINE void operator()(T*& array, int64_t count) {
    array = reinterpret_cast<T*>(unused), unused += count * sizeof(T);
  }
};

// One step of a schedule. The start is step 0: a flow into an empty store.
struct Decision {
  double y, stock, level;
  int flow_state, stock_state;
};

// The start is within a range, at `closing_level` a unit. The last stock earns as much.
struct Ends {
  double start_lower, start_upper, closing_level;
};

// Step t of the data is step t + 1 here.
class DynamicProgram {
 public:
  struct Step {
    Cost flow, stock;
    Carryover carryover;  // into it
  };

  // A `Table` is like a `CostTable`. Its steps are read once, in order.
  template <class Table, class T>
  JAXLAC_INLINE DynamicProgram(int64_t n, const Table& flow, const Table& stock,
                               Column<T> retention, Column<T> inflow, const Settings& settings,
                               Arena take)
      : n(n), settings_(settings), vertices_(2 * (flow.intervals + stock.intervals)) {
    static_assert(sizeof(Quadratic) + sizeof(Step) + sizeof(Decision) <= kStorageStepBytes &&
                      sizeof(Decision) <= kStorageDecisionBytes &&
                      sizeof(CostVertex) <= kStorageVertexBytes &&
                      sizeof(SlopeGraph::Node) <= kStorageNodeBytes &&
                      sizeof(SlopeGraph::Layer) <= kStorageLayerBytes &&
                      sizeof(Point) + sizeof(SlopeGraph::Subtree) <= kStorageVertexBytes,
                  "storage_scratch_bytes in bindings/abi.py must cover all that is taken here");
    CostVertex* next;
    take(to_go_, n + 1), take(steps_, n + 2), take(next, (n + 2) * vertices_);
    for_graph_ = take;
    steps_[0] = {{next, 2}, {next + 2, 2}, {}}, next += 4;
    steps_[0].stock.vertices[0].at = {-kSteepest, 0},
    steps_[0].stock.vertices[1].at = {kSteepest, 0};
    for (int64_t t = 1; t <= n; ++t) {
      steps_[t].flow = {next, flow.read(t - 1, next)}, next += steps_[t].flow.count;
      steps_[t].stock = {next, stock.read(t - 1, next)}, next += steps_[t].stock.count;
      steps_[t].carryover = {retention[t - 1], inflow[t - 1]};
    }
    steps_[n + 1].carryover = {}, spare_ = next;
  }

  // Returns whether the store can be run. If so `schedule` holds its n + 1 steps.
  JAXLAC_LONG_ROUTINE bool solve(Ends ends, Decision* schedule, bool wants_amounts = true) {
    ++runs;
    CostVertex* const start = steps_[0].flow.vertices;
    start[0].at = {ends.start_lower, closing_level_ = ends.closing_level};
    start[1].at = {ends.start_upper, closing_level_};
    auto solves = [&](auto stairs) {
      return find_active_set(stairs) && (!wants_amounts || solve_on_active_set<true>(schedule));
    };
#if defined(JAXLAC_HAS_SHORT_STAIRCASE)
    if (settings_.uses(FastPath::kShortStaircase) && solves(ShortStaircase(vertices_ / 2)))
      return true;
#endif
    // It fits into the memory of the tree's nodes.
    static_assert(
        Staircase::kRoom * sizeof(Staircase::Stair) <= 4 * kStorageNodeBytes / (kStorageFanout / 2),
        "four vertices' share of a node must hold a stair");
    auto* const memory = reinterpret_cast<Staircase::Stair*>(for_graph_.unused);
    const int most = lesser((n + 1) * vertices_ / 4 + kStorageLayers, Staircase::kMostStairs);
    if (settings_.uses(FastPath::kStaircase) && solves(Staircase(memory, most))) return true;
    SlopeGraph graph(vertices_, for_graph_);
    if (!find_active_set(graph)) return false;
    if (wants_amounts) solve_on_active_set<false>(schedule);
    return true;
  }

  // The same, with the last stock between these two.
  JAXLAC_INLINE bool solve_with_last(double lower, double upper, Ends ends, Decision* schedule) {
    Cost& last = step(n).stock;
    const Cost whole = last;
    last = whole.between(lower, upper, spare_);
    const bool is_feasible = solve(ends, schedule);
    return last = whole, is_feasible;
  }

  // Turns a cycle, so that it starts after this step.
  JAXLAC_INLINE void start_after(int64_t t) {
    auto reverse = [](Step* first, Step* last) {
      for (Step held; first < last; ++first, --last) held = *first, *first = *last, *last = held;
    };
    reverse(steps_ + 1, steps_ + t), reverse(steps_ + t + 1, steps_ + n);
    reverse(steps_ + 1, steps_ + n);
  }

  JAXLAC_INLINE Step& step(int64_t t) const { return steps_[t]; }
  // Into step t, which may be one past the last.
  JAXLAC_INLINE Carryover carryover(int64_t t) const { return steps_[t].carryover; }

  const int64_t n;
  int runs = 0;

 private:
  // Returns whether the graph took every step, and each can be reached to within the rounding of
  // the sums that lead to it.
  template <class Graph>
  JAXLAC_INLINE bool find_active_set(Graph& graph) {
    const double tolerance = settings_.bound_tolerance;
    double lowest = 0, highest = 0, low_error = 0, high_error = 0;
    Carryover last;
    for (int64_t t = 0; t <= n; ++t) {
      const Cost flow = step(t).flow, stock = step(t).stock;
      auto advance = [&](double& reach, double& error, double y) {
        reach = last.retention * reach + last.inflow + y;
        error = last.retention * error + tolerance * (magnitude(last.inflow) + magnitude(y)) +
                kDoubleEpsilon * magnitude(reach);
      };
      advance(lowest, low_error, flow.lower()), advance(highest, high_error, flow.upper());
      const double floor = stock.lower(), ceiling = stock.upper();
      if (!(floor - highest <= high_error + tolerance * magnitude(floor) &&
            lowest - ceiling <= low_error + tolerance * magnitude(ceiling)))
        return false;
      if (floor > lowest) lowest = floor, low_error = tolerance * magnitude(floor);
      if (ceiling < highest) highest = ceiling, high_error = tolerance * magnitude(ceiling);

      last = carryover(t + 1);
      if (!graph.add_step(flow.vertices, flow.count, stock.vertices, stock.count, last))
        return false;
    }
    int edge = graph.edge_with(closing_level_);
    for (int64_t t = n; t >= 0; --t) step(t).stock.trace_back(edge), step(t).flow.trace_back(edge);
    return true;
  }

  // Returns whether the primal and the dual equations both hold, which proves the active set.
  template <bool kIsLinear>
  JAXLAC_INLINE bool solve_on_active_set(Decision* schedule) {
    auto primal = [&](int64_t t) __attribute__((always_inline)) {
      const Segment flow = step(t).flow.segment(), stock = step(t).stock.segment();
      return Stage{carryover(t), Quadratic::through<kIsLinear>(flow.from, flow.to),
                   Quadratic::through<kIsLinear>(stock.from, stock.to)};
    };
    const bool is_feasible = solve_chain<kIsLinear>(
        primal, to_go_, n + 1, 0, -closing_level_, settings_.eps,
        [&](int64_t t, double y, double stock) {
          schedule[t] = {y, stock, 0, step(t).flow.state(), step(t).stock.state()};
        });

    // In the dual the axes of each graph change places. The level is the state, and the control is
    // minus the slope of the stock's cost. Where the problem is ill-conditioned, the two would
    // round to different optima, so the dual is kept to the flows and stocks that were found.
    auto dual = [&](int64_t k) __attribute__((always_inline)) {
      const int64_t t = n - k;
      const Segment flow = step(t).flow.segment(), stock = step(t).stock.segment();
      const double inflow = carryover(t).inflow, y = schedule[t].y, held = schedule[t].stock;
      const double terms = magnitude(inflow) + magnitude(y) + magnitude(held);
      const auto control = Quadratic::through<kIsLinear>({-stock.to.slope, -stock.to.x},
                                                         {-stock.from.slope, -stock.from.x});
      const auto state = Quadratic::through<kIsLinear>({flow.from.slope, flow.from.x + inflow},
                                                       {flow.to.slope, flow.to.x + inflow});
      return Stage{{carryover(t + 1).retention, 0},
                   control.with_slopes(-held, -held, terms),
                   state.with_slopes(y + inflow, y + inflow, terms)};
    };
    auto store_level = [&](int64_t k, double, double level) { schedule[n - k].level = level; };
    return solve_chain<kIsLinear>(dual, to_go_, n + 1, closing_level_, 0, kDoubleEpsilon,
                                  store_level) &&
           is_feasible;
  }

  const Settings& settings_;
  const int64_t vertices_;  // the most that a step has
  double closing_level_ = 0;
  Quadratic* to_go_;
  Step* steps_;
  CostVertex* spare_;
  Arena for_graph_;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
