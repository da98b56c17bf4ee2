// The graph of a convex function's slope, as a rising polyline that costs can be added to.
//
// It is a linked list of vertices, with a vertical ray at each end. A long list is kept short by
// hiding runs of it in groups, which nest like the nodes of a B-tree. Adding a cost moves a whole
// group by one affine map, and opens only those in which the cost has a vertex. So it takes a time
// that is logarithmic in the size of the graph.
//
// A vertex's rank counts all that were ever inserted to its left, also those since removed. An edge
// is known by the rank of the vertex that ends it. Edge e of a sum is made of the cost's piece j
// and of the old edge e - j, where j of the cost's vertices have a rank below e. That lets an
// answer be traced back by integers alone, with no old graph kept.
//
// Twin: jax/storage/dynamic_program.py. The includer defines JAXLAC_INLINE.
#pragma once

namespace jaxlac {
namespace {
namespace storage {

// With retention below 1 old slopes grow geometrically. They stop here, and by then their edges
// are too narrow to matter.
constexpr double kSteepest = 0x1p900;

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

// Takes a stock to `retention * stock + inflow`.
struct Carryover {
  double retention, inflow;
};

// The flow's cost is added horizontally, at equal slope, which is an infimal convolution. The
// stock's is added vertically, at equal x, and the graph is cut off at its bounds.
enum class Sum { kHorizontal, kVertical };

class SlopeGraph {
 public:
  static constexpr int kNone = -1;
  // A group hides from 3 to 7 vertices, so there is at most one for every three.
  static constexpr int kFewestHidden = 3, kMostHidden = 7;
  // Runs are hidden once the list is longer than the first, until it is as short as the second.
  static constexpr int kLongList = 64, kShortList = 24;

  struct Vertex {
    Point at;
    int rank, next;
    int group;  // hides the vertices between this one and the one before it
  };

  struct Affine {
    Point of_x, of_slope, offset;

    JAXLAC_INLINE Point linear(Point p) const {
      return {of_x.x * p.x + of_slope.x * p.slope, of_x.slope * p.x + of_slope.slope * p.slope};
    }
    JAXLAC_INLINE Point operator()(Point p) const {
      const Point moved = linear(p);
      return {moved.x + offset.x, moved.slope + offset.slope};
    }
  };

  struct Group {
    Affine pending;  // still to be applied to all that it hides
    int pending_rank, first, height;
    int inner;  // the group that its vertex had before
  };

  // The graph starts as the vertical line through 0.
  JAXLAC_INLINE SlopeGraph(Vertex* vertices, Group* groups) : vertices_(vertices), groups_(groups) {
    vertices_[0] = {{0, 0}, 0, kNone, kNone};
  }

  JAXLAC_INLINE double lowest() const { return vertices_[head_].at.x; }
  JAXLAC_INLINE double highest() const { return highest_; }

  // Adds a cost, sets the ranks of its vertices, and then carries the stock over. For a vertical
  // sum the cost's bounds must meet the graph's.
  template <Sum kSum>
  JAXLAC_INLINE void add(CostVertex* cost, int count, Carryover carryover = {1, 0}) {
    constexpr bool kCuts = kSum == Sum::kVertical;
    using Axes = AxesOf<kSum>;
    const double growth = 1 / carryover.retention;
    auto carried = [&](Point p) -> Point {
      if (!kCuts) return p;
      return {carryover.retention * p.x + carryover.inflow,
              clamp(p.slope * growth, -kSteepest, kSteepest)};
    };

    int *link = &head_, v = head_, length = 0;
    bool is_on_left_ray = true;
    Point previous = vertices_[v].at;  // the last old vertex, as it was
    Point kept = {-kSteepest, 0};      // the last vertex of the new graph
    auto keep = [&](int vertex, Point at) {
      if (at.x == kept.x && at.slope == kept.slope) return release(vertex), false;
      vertices_[vertex].at = kept = at;
      *link = vertex, link = &vertices_[vertex].next, ++length;
      return true;
    };

    int right_ray = right_ray_ + count;
    for (int j = 0;; ++j) {
      // Move the old vertices that lie on the cost's piece j.
      const Piece<kSum> piece(cost, count, j);
      while (v != kNone) {
        Vertex& vertex = vertices_[v];
        if (piece.ends_before(Axes::key(vertex.at))) {
          if (vertex.group == kNone) break;
          v = open(v, previous);
          continue;
        }
        const int own = v;
        previous = vertex.at, v = vertex.next, is_on_left_ray = false;
        if (kCuts && (j == 0 || j == count)) {
          release(own);
        } else if (keep(own, carried(piece.moved(previous)))) {
          vertex.rank += j;
          if (vertex.group != kNone) postpone(vertex.group, piece.map(carryover, growth), j);
        }
      }
      if (j == count) break;

      // Insert the vertex that ends it.
      const bool is_on_ray = is_on_left_ray || v == kNone;
      cost[j].rank = (v == kNone ? right_ray_ : vertices_[v].rank) + j;
      if (kCuts && is_on_ray) {
        if (v == kNone) --right_ray;
        continue;
      }
      if (kCuts && j == count - 1) right_ray = cost[j].rank + 1;
      const double key = Axes::key(cost[j].at);
      const double old = is_on_ray ? previous.x : Axes::between(previous, vertices_[v].at, key);
      const int added = allocate(free_vertex_, used_vertices_, vertices_, &Vertex::next);
      vertices_[added].rank = cost[j].rank, vertices_[added].group = kNone;
      keep(added, carried(Axes::point(key, old + Axes::summand(cost[j].at))));
    }
    *link = kNone, highest_ = kept.x, right_ray_ = right_ray;
    if (kCuts && length > kLongList) hide_runs(length);
  }

  // The edge on which the graph has this slope. If there are several, the one nearest to x = 0.
  JAXLAC_INLINE int edge_with(double slope) {
    Point previous = {};
    for (int v = head_; v != kNone;) {
      const Vertex& vertex = vertices_[v];
      if (vertex.at.slope < slope || (vertex.at.slope == slope && vertex.at.x < 0))
        previous = vertex.at, v = vertex.next;
      else if (vertex.group != kNone) v = open(v, previous);
      else return vertex.rank;
    }
    return right_ray_;
  }

 private:
  // Two graphs are added along one axis, at points that share their key on the other.
  template <Sum kSum>
  struct AxesOf {
    static constexpr bool kByX = kSum == Sum::kVertical;
    static JAXLAC_INLINE double key(Point p) { return kByX ? p.x : p.slope; }
    static JAXLAC_INLINE double summand(Point p) { return kByX ? p.slope : p.x; }
    static JAXLAC_INLINE Point point(double key, double summand) {
      return kByX ? Point{key, summand} : Point{summand, key};
    }
    // It starts from the nearer end, as the other may stand for infinity.
    static JAXLAC_INLINE double between(Point a, Point b, double at) {
      const double rise = summand(b) - summand(a);
      if (rise == 0) return summand(a);
      const Point near = at - key(a) < key(b) - at ? a : b;
      return clamp(summand(near) + (at - key(near)) / (key(b) - key(a)) * rise, summand(a),
                   summand(b));
    }
  };

  // A piece of the cost, as what it adds at each key.
  template <Sum kSum>
  struct Piece {
    using Axes = AxesOf<kSum>;
    double end, least, most, rate = 0;
    Point anchor;
    bool takes_ties;  // whether an old vertex with the key `end` belongs to it

    // Ties are broken so that a flow stays at 0 if it can, and so that a bound on the stock holds
    // only where the graph goes beyond it.
    JAXLAC_INLINE Piece(const CostVertex* cost, int count, int j) {
      const Point from = cost[j ? j - 1 : 0].at, to = cost[j < count ? j : j - 1].at;
      end = j < count ? Axes::key(to) : 2 * kSteepest;
      takes_ties = Axes::kByX ? j >= count - 1 : j < count && cost[j & ~1].at.x >= 0;
      least = Axes::summand(from), most = Axes::summand(to);
      anchor = -from.x < to.x ? from : to;
      const double width = Axes::key(to) - Axes::key(from);
      if (most > least && width > 0) rate = lesser((most - least) / width, kSteepest);
    }

    JAXLAC_INLINE bool ends_before(double key) const { return takes_ties ? end < key : end <= key; }

    JAXLAC_INLINE Point moved(Point p) const {
      const double key = Axes::key(p);
      if (rate == 0) return Axes::point(key, Axes::summand(p) + least);
      const double added = Axes::summand(anchor) + rate * (key - Axes::key(anchor));
      return Axes::point(key, Axes::summand(p) + clamp(added, least, most));
    }

    JAXLAC_INLINE Affine map(Carryover carryover, double growth) const {
      const double offset = Axes::summand(anchor) - rate * Axes::key(anchor);
      if (!Axes::kByX) return {{1, 0}, {rate, 1}, {offset, 0}};
      return {
          {carryover.retention, rate * growth}, {0, growth}, {carryover.inflow, offset * growth}};
    }
  };

  template <class T>
  static JAXLAC_INLINE int allocate(int& free, int& used, T* pool, int T::* next) {
    const int taken = free;
    if (taken == kNone) return used++;
    return free = pool[taken].*next, taken;
  }

  // What the vertex hides is not used again. The pools have room for every vertex of every cost.
  JAXLAC_INLINE void release(int v) { vertices_[v].next = free_vertex_, free_vertex_ = v; }

  JAXLAC_INLINE void postpone(int group, const Affine& map, int ranks) {
    Affine& pending = groups_[group].pending;
    pending = {map.linear(pending.of_x), map.linear(pending.of_slope), map(pending.offset)};
    groups_[group].pending_rank += ranks;
  }

  // Brings back what `v` hides, and returns the first of them. Clamping keeps the graph rising,
  // whatever a long product of maps has rounded or overflowed to.
  JAXLAC_INLINE int open(int v, Point previous) {
    const int number = vertices_[v].group;
    const Group group = groups_[number];
    const Point end = vertices_[v].at;
    for (Vertex* hidden = vertices_ + group.first;; hidden = vertices_ + hidden->next) {
      const Point at = group.pending(hidden->at);
      hidden->at =
          previous = {clamp(at.x, previous.x, end.x), clamp(at.slope, previous.slope, end.slope)};
      hidden->rank += group.pending_rank;
      if (hidden->group != kNone) postpone(hidden->group, group.pending, group.pending_rank);
      if (hidden->next == v) break;
    }
    if (group.inner != kNone) postpone(group.inner, group.pending, group.pending_rank);
    vertices_[v].group = group.inner;
    groups_[number].first = free_group_, free_group_ = number;
    return group.first;
  }

  JAXLAC_INLINE int height_of(int v) const {
    return vertices_[v].group == kNone ? 0 : groups_[vertices_[v].group].height;
  }

  // The lowest runs go first, which keeps the tree balanced. The first vertex is never hidden.
  JAXLAC_INLINE void hide_runs(int length) {
    for (int height = 0; length > kShortList; ++height) {
      for (int before = head_, first; (first = vertices_[before].next) != kNone;) {
        int last = first, hidden = 0;
        for (int next; height_of(first) <= height && hidden < kMostHidden &&
                       (next = vertices_[last].next) != kNone && height_of(next) <= height;)
          last = next, ++hidden;
        if (hidden >= kFewestHidden) {
          const int group = allocate(free_group_, used_groups_, groups_, &Group::first);
          groups_[group] = {{{1, 0}, {0, 1}, {0, 0}}, 0, first, height + 1, vertices_[last].group};
          vertices_[last].group = group, vertices_[before].next = last, length -= hidden;
        }
        before = last;
      }
    }
  }

  Vertex* const vertices_;
  Group* const groups_;
  int head_ = 0, right_ray_ = 1;
  int used_vertices_ = 1, used_groups_ = 0, free_vertex_ = kNone, free_group_ = kNone;
  double highest_ = 0;
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
