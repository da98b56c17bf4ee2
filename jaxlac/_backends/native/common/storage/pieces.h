// The pieces of a cost, and what adding one does to the graph of a slope.
// The includer defines JAXLAC_INLINE.
#pragma once

namespace jaxlac {
namespace {
namespace storage {

// With retention below 1 old slopes grow geometrically. They stop here, and by then their edges
// are too narrow to matter.
constexpr double kSteepest = 0x1p900;
// Both coordinates of the vertex that ends every graph, and stands for its right ray.
constexpr double kBeyond = 0x1p1000;

// A NaN in the first argument gives the second, and in `clamp` it gives `low`.
JAXLAC_INLINE double lesser(double a, double b) { return a < b ? a : b; }
JAXLAC_INLINE double greater(double a, double b) { return a > b ? a : b; }
JAXLAC_INLINE double clamp(double x, double low, double high) {
  return lesser(greater(x, low), high);
}
JAXLAC_INLINE double magnitude(double x) { return greater(x, -x); }

struct Point {
  double x, slope;
};

// A vertex of a cost's graph, and the rank that it had when the cost was added. A cost has two for
// each interval on which it is quadratic. Its piece j ends at vertex j: an odd piece is such an
// interval, and an even one is vertical.
struct CostVertex {
  Point at;
  int rank;
};

// Whether a step's two costs have linear pieces only. A flow of 2^50 stands for an unbounded one.
JAXLAC_INLINE bool has_stairs(const CostVertex* flow, int flow_count, const CostVertex* stock,
                              int stock_count) {
  bool has = flow[flow_count - 1].at.x - flow[0].at.x < 0x1p50;
  for (int j = 0; j < flow_count; j += 2) has &= flow[j].at.slope == flow[j + 1].at.slope;
  for (int j = 0; j < stock_count; j += 2) has &= stock[j].at.slope == stock[j + 1].at.slope;
  return has;
}

// Takes a stock to `retention * stock + inflow`.
struct Carryover {
  double retention = 1, inflow = 0, growth = 1 / retention;
};

// The flow's cost is added horizontally, at equal slope, which is an infimal convolution. The
// stock's is added vertically, at equal x, and the graph is cut off at its bounds.
enum class Sum { kHorizontal, kVertical };

// A map of the plane. No coefficient is negative, so it keeps a graph rising.
struct Affine {
  Point of_x, of_slope, offset;

  JAXLAC_INLINE Point linear(Point p) const {
    return {of_x.x * p.x + of_slope.x * p.slope, of_x.slope * p.x + of_slope.slope * p.slope};
  }
  JAXLAC_INLINE Point operator()(Point p) const {
    const Point moved = linear(p);
    return {moved.x + offset.x, moved.slope + offset.slope};
  }
  JAXLAC_INLINE Affine after(const Affine& first) const {
    return {linear(first.of_x), linear(first.of_slope), (*this)(first.offset)};
  }
};

// Piece j of a cost. Two graphs are added along one axis, the summand, at points that share their
// key on the other. A vertical sum is followed by the carryover into the next step.
template <Sum kSum>
class Piece {
 public:
  static constexpr bool kIsVertical = kSum == Sum::kVertical;

  // Ties are broken so that a flow stays at 0 if it can, and so that a bound on the stock holds
  // only where the graph goes beyond it.
  JAXLAC_INLINE Piece(const CostVertex* cost, int count, int j, Carryover carryover)
      : from_(cost[j ? j - 1 : 0].at),
        to_(cost[j < count ? j : j - 1].at),
        end_(j < count ? key(to_) : 2 * kBeyond),
        takes_ties_(kIsVertical ? j == count - 1 : j < count && cost[j & ~1].at.x >= 0),
        carryover_(carryover) {
    const double rise = summand(to_) - summand(from_), width = key(to_) - key(from_);
    if (rise > 0 && width > 0) rate_ = lesser(rise / width, kSteepest);
  }

  // Whether an old vertex, which no earlier piece has taken, lies on this one.
  JAXLAC_INLINE bool takes(Point p) const { return takes_ties_ ? key(p) <= end_ : key(p) < end_; }

  // Where such a vertex is in the sum.
  JAXLAC_INLINE Point moved(Point p) const {
    if (rate_ == 0) return carried(key(p), summand(p) + summand(from_));
    const double added = summand(anchor()) + rate_ * (key(p) - key(anchor()));
    return carried(key(p), summand(p) + clamp(added, summand(from_), summand(to_)));
  }

  JAXLAC_INLINE Affine map() const {
    const double offset = summand(anchor()) - rate_ * key(anchor()), growth = carryover_.growth;
    if (!kIsVertical) return {{1, 0}, {rate_, 1}, {offset, 0}};
    return {
        {carryover_.retention, rate_ * growth}, {0, growth}, {carryover_.inflow, offset * growth}};
  }

  // Where the piece's last vertex is in the sum, if it falls on the old edge from a to b. This
  // starts from the nearer end, as the other may stand for infinity.
  JAXLAC_INLINE Point end_between(Point a, Point b) const {
    double old = summand(a);
    if (const double rise = summand(b) - old; rise != 0) {
      const Point near = end_ - key(a) < key(b) - end_ ? a : b;
      old = clamp(summand(near) + (end_ - key(near)) / (key(b) - key(a)) * rise, old, summand(b));
    }
    return carried(end_, old + summand(to_));
  }

 private:
  static JAXLAC_INLINE double key(Point p) { return kIsVertical ? p.x : p.slope; }
  static JAXLAC_INLINE double summand(Point p) { return kIsVertical ? p.slope : p.x; }

  JAXLAC_INLINE Point anchor() const { return -from_.x < to_.x ? from_ : to_; }

  JAXLAC_INLINE Point carried(double key, double sum) const {
    if (!kIsVertical) return {sum, key};
    return {carryover_.retention * key + carryover_.inflow,
            clamp(sum * carryover_.growth, -kSteepest, kSteepest)};
  }

  const Point from_, to_;
  const double end_;
  const bool takes_ties_;
  const Carryover carryover_;
  double rate_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
