// One row of a store whose costs are piecewise quadratic: docs/algorithms.md derives the method.
//
// It is scalar code in double, which a CPU thread and a GPU thread run alike. Twin:
// jax/storage/dynamic_program.py.
#pragma once

#include "chain.h"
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

template <class T>
struct Outputs {
  T *y, *stock, *level, *start;
  signed char* active;
};

// A step's two costs, and the piece of each on which the optimum lies.
struct Step {
  int first, flow_count, stock_count;  // the stock's vertices follow the flow's
  int flow_piece, stock_piece;
  double y, stock;
};

// A `PiecewiseQuadratic` of _problem/schedule.py.
template <class T>
struct CostTable {
  Column<T> breakpoints, start_slopes, end_slopes;

  // Writes the vertices of step t, without the empty intervals, and returns their count.
  JAXLAC_INLINE int read(int64_t t, int64_t n, CostVertex* vertices) const {
    int count = 0;
    Point last = {bounded(breakpoints.data[t]), -kSteepest};
    for (int64_t at = t; at < start_slopes.length; at += n) {
      const double end = bounded(breakpoints.data[at + n]);
      if (!(end > last.x)) continue;
      vertices[count++].at = last = {last.x, greater(bounded(start_slopes.data[at]), last.slope)};
      vertices[count++].at = last = {end, greater(bounded(end_slopes.data[at]), last.slope)};
    }
    if (count) return count;
    vertices[0].at = vertices[1].at = {last.x, greater(bounded(start_slopes.data[t]), last.slope)};
    return 2;
  }
};

// The start is step 0: a flow into an empty store, at `closing_level` a unit. The last stock earns
// as much, and step t of the data is step t + 1 here.
template <class T>
class Solver {
 public:
  // `input(operand)` gives this row of a StorageOperand.
  template <class Read>
  JAXLAC_INLINE Solver(int64_t n, Read input)
      : n_(n),
        flow_{input(StorageOperand::kFlowBreakpoints), input(StorageOperand::kFlowStartSlopes),
              input(StorageOperand::kFlowEndSlopes)},
        stock_{input(StorageOperand::kStockBreakpoints), input(StorageOperand::kStockStartSlopes),
               input(StorageOperand::kStockEndSlopes)},
        retention_(input(StorageOperand::kRetention)),
        inflow_(input(StorageOperand::kInflow)),
        start_lower_(input(StorageOperand::kStartLower)[0]),
        start_upper_(input(StorageOperand::kStartUpper)[0]),
        closing_level_(input(StorageOperand::kClosingLevel)[0]) {}

  // Returns the status. The outputs hold an answer only if that is kOk.
  JAXLAC_INLINE int solve(void* scratch, const Settings& settings, const Outputs<T>& out) {
    static_assert(sizeof(Stage) + sizeof(Step) <= kStorageStepBytes &&
                      sizeof(CostVertex) <= kStorageVertexBytes &&
                      sizeof(SlopeGraph::Node) <= kStorageNodeBytes &&
                      sizeof(SlopeGraph::Layer) <= kStorageLayerBytes &&
                      sizeof(Point) + sizeof(SlopeGraph::Subtree) <= kStorageVertexBytes,
                  "storage_scratch_bytes in bindings/abi.py must cover all that is taken here");
    char* unused = static_cast<char*>(scratch);
    auto take = [&](auto*& array, int64_t count) {
      void* const start = unused;
      array = static_cast<decltype(+array)>(start), unused += count * sizeof *array;
    };
    const int64_t vertices = 2 * (flow_.start_slopes.length + stock_.start_slopes.length) / n_;
    take(stages_, n_ + 1), take(steps_, n_ + 1), take(costs_, (n_ + 1) * vertices);

    if (settings.uses(FastPath::kStaircase)) {
      // It fits into the memory of the tree's nodes.
      static_assert(Staircase::kRoom * sizeof(Staircase::Stair) <=
                        4 * kStorageNodeBytes / (kStorageFanout / 2),
                    "four vertices' share of a node must hold a stair");
      const int64_t most = (n_ + 1) * vertices / 4 + kStorageLayers;
      Staircase stairs(reinterpret_cast<Staircase::Stair*>(unused),
                       most < Staircase::kMostStairs ? most : Staircase::kMostStairs);
      if (find_active_set(stairs, settings) && store_answer(out, settings)) return kOk;
    }
    SlopeGraph graph(vertices, take);
    if (!find_active_set(graph, settings)) return kInfeasible;
    store_answer(out, settings);
    return kOk;
  }

 private:
  // Into step t.
  JAXLAC_INLINE Carryover carryover(int64_t t) const {
    return t > 0 && t <= n_ ? Carryover{retention_[t - 1], inflow_[t - 1]} : Carryover{};
  }

  // Returns whether the graph took every step, and each can be reached to within the rounding of
  // the sums that lead to it.
  template <class Graph>
  JAXLAC_INLINE bool find_active_set(Graph& graph, const Settings& settings) {
    const double tolerance = settings.bound_tolerance;
    double lowest = 0, highest = 0, low_error = 0, high_error = 0;
    int first = 0;
    for (int64_t t = 0; t <= n_; ++t) {
      CostVertex* const flow = costs_ + first;
      const int flow_count = t ? flow_.read(t - 1, n_, flow) : 2;
      CostVertex* const stock = flow + flow_count;
      const int stock_count = t ? stock_.read(t - 1, n_, stock) : 2;
      if (!t) {
        flow[0].at = {start_lower_, closing_level_}, flow[1].at = {start_upper_, closing_level_};
        stock[0].at = {-kSteepest, 0}, stock[1].at = {kSteepest, 0};
      }
      steps_[t] = {first, flow_count, stock_count, 0, 0, 0, 0}, first += flow_count + stock_count;

      const Carryover last = carryover(t);
      auto advance = [&](double& reach, double& error, double y) {
        reach = last.retention * reach + last.inflow + y;
        error = last.retention * error + tolerance * (magnitude(last.inflow) + magnitude(y)) +
                kDoubleEpsilon * magnitude(reach);
      };
      advance(lowest, low_error, flow[0].at.x);
      advance(highest, high_error, flow[flow_count - 1].at.x);
      const double floor = stock[0].at.x, ceiling = stock[stock_count - 1].at.x;
      if (!(floor - highest <= high_error + tolerance * magnitude(floor) &&
            lowest - ceiling <= low_error + tolerance * magnitude(ceiling)))
        return false;
      if (floor > lowest) lowest = floor, low_error = tolerance * magnitude(floor);
      if (ceiling < highest) highest = ceiling, high_error = tolerance * magnitude(ceiling);

      if (!graph.add_step(flow, flow_count, stock, stock_count, carryover(t + 1))) return false;
    }
    trace_back(graph.edge_with(closing_level_));
    return true;
  }

  JAXLAC_INLINE void trace_back(int edge) {
    auto piece_of = [&](int first, int count) {
      int piece = 0;
      for (int j = 0; j < count; ++j) piece += costs_[first + j].rank < edge;
      return edge -= piece, piece;
    };
    for (int64_t t = n_; t >= 0; --t) {
      Step& step = steps_[t];
      step.stock_piece = piece_of(step.first + step.flow_count, step.stock_count);
      step.flow_piece = piece_of(step.first, step.flow_count);
    }
  }

  // The piece of a cost on which the optimum lies.
  struct Segment {
    Point from, to;
    int state;

    JAXLAC_INLINE Segment(const CostVertex* cost, int count, int j)
        : from(j ? cost[j - 1].at : Point{cost[0].at.x, -kSteepest}),
          to(j < count ? cost[j].at : Point{cost[j - 1].at.x, kSteepest}),
          state(j == count          ? kAtUpper
                : from.x < to.x     ? kFree
                : j == 0 || (j & 1) ? kAtLower
                                    : kOnKink) {}
  };

  JAXLAC_INLINE Segment flow_at(int64_t t) const {
    return {costs_ + steps_[t].first, steps_[t].flow_count, steps_[t].flow_piece};
  }
  JAXLAC_INLINE Segment stock_at(int64_t t) const {
    const Step& step = steps_[t];
    return {costs_ + step.first + step.flow_count, step.stock_count, step.stock_piece};
  }

  // Returns whether the primal and the dual equations both hold, which proves the active set.
  JAXLAC_INLINE bool store_answer(const Outputs<T>& out, const Settings& settings) {
    const bool is_feasible = store_flows(out, settings.eps);
    return store_levels(out) && is_feasible;
  }

  JAXLAC_INLINE bool store_flows(const Outputs<T>& out, double eps) {
    for (int64_t t = 0; t <= n_; ++t) {
      const Segment flow = flow_at(t), stock = stock_at(t);
      stages_[t].set(carryover(t), Quadratic::through(flow.from, flow.to),
                     Quadratic::through(stock.from, stock.to));
      if (t) out.active[t - 1] = flow.state | stock.state << kStockShift;
    }
    out.active[0] |= flow_at(0).state << kStartShift;
    return solve_chain(stages_, n_ + 1, 0, -closing_level_, eps,
                       [&](int64_t t, double y, double stock) {
                         steps_[t].y = y, steps_[t].stock = stock;
                         if (t) out.y[t - 1] = y, out.stock[t - 1] = stock;
                         else *out.start = y;
                       });
  }

  // In the dual the axes of each graph change places. The level is the state, and the control is
  // minus the slope of the stock's cost. Where the problem is ill-conditioned, the two would round
  // to different optima, so the dual is kept to the flows and stocks that were found.
  JAXLAC_INLINE bool store_levels(const Outputs<T>& out) {
    for (int64_t t = 0; t <= n_; ++t) {
      const Segment flow = flow_at(t), stock = stock_at(t);
      const double inflow = carryover(t).inflow, y = steps_[t].y, held = steps_[t].stock;
      const double terms = magnitude(inflow) + magnitude(y) + magnitude(held);
      const Quadratic control =
          Quadratic::through({-stock.to.slope, -stock.to.x}, {-stock.from.slope, -stock.from.x});
      const Quadratic state = Quadratic::through({flow.from.slope, flow.from.x + inflow},
                                                 {flow.to.slope, flow.to.x + inflow});
      stages_[n_ - t].set({carryover(t + 1).retention, 0}, control.with_slopes(-held, -held, terms),
                          state.with_slopes(y + inflow, y + inflow, terms));
    }
    return solve_chain(stages_, n_ + 1, closing_level_, 0, kDoubleEpsilon,
                       [&](int64_t k, double, double level) {
                         if (k < n_) out.level[n_ - k - 1] = level;
                       });
  }

  const int64_t n_;
  const CostTable<T> flow_, stock_;
  const Column<T> retention_, inflow_;
  const double start_lower_, start_upper_, closing_level_;
  Stage* stages_;
  CostVertex* costs_;
  Step* steps_;
};

// `Job` is the platform's, and has so many batch axes. bindings/abi.py gives the size of the
// scratch, which is null if there was no memory. A row that fails gets zeros.
template <class T, class Job>
JAXLAC_INLINE void solve_row(const Job& job, int axes, int64_t row, const Settings& settings,
                             void* scratch) {
  Solver<T> solver(job.n, [&](StorageOperand operand) {
    const auto& input = job.inputs[static_cast<int>(operand)];
    const char* start = input.data;
    for (int64_t axis = axes - 1, rest = row; axis >= 0; rest /= job.batch[axis--])
      start += rest % job.batch[axis] * input.strides[axis];
    return Column<T>{reinterpret_cast<const T*>(start), input.length};
  });
  auto output = [&](Result result) { return job.outputs[static_cast<int>(result)]; };
  auto floats = [&](Result result) { return reinterpret_cast<T*>(output(result)) + row * job.n; };
  const Outputs<T> out = {floats(Result::kY), floats(Result::kStock), floats(Result::kLevel),
                          reinterpret_cast<T*>(output(Result::kStart)) + row,
                          reinterpret_cast<signed char*>(output(Result::kActive)) + row * job.n};
  const int status = scratch ? solver.solve(scratch, settings, out) : kNoMemory;
  reinterpret_cast<int*>(output(Result::kStatus))[row] = status;
  for (int64_t t = 0; status != kOk && t < job.n; ++t)
    out.y[t] = out.stock[t] = out.level[t] = *out.start = out.active[t] = 0;
}

}  // namespace storage
}  // namespace
}  // namespace jaxlac
