// The graph of a convex function's slope, as a rising polyline that costs can be added to.
//
// The vertices are the leaves' entries of a B+ tree, and there is a vertical ray at each end.
// Adding a cost moves a whole subtree by one affine map, which is postponed, and opens only those
// subtrees in which the cost has a vertex. So it takes a time that is logarithmic in the size of
// the graph. A small graph is one leaf.
//
// A vertex's rank counts all that are to its left, also those that were cut off. An edge is known
// by the rank of the vertex that ends it. Edge e of a sum is made of the cost's piece j and of the
// old edge e - j, where j of the cost's vertices have a rank below e. That lets an answer be traced
// back by integers alone, with no old graph kept. Twin: jax/storage/dynamic_program.py.
#pragma once

#include "pieces.h"

namespace jaxlac {
namespace {
namespace storage {

class SlopeGraph {
 public:
  struct Subtree {
    int node, vertices;
  };

  // A node is split when it is full, so there is at most one for every kStorageFanout / 2 - 1
  // vertices that were ever inserted.
  struct Node {
    Affine pending;              // still to be applied to all that is in it
    int count;                   // or in the list of free nodes, the next one
    Point last[kStorageFanout];  // a vertex, or the last one of a subtree
    Subtree subtrees[kStorageFanout];
  };

  // The entries of a node while it is open.
  struct List {
    Point* last;
    Subtree* subtrees;
    int count;
  };

  // The open node at one height: as it was, how far it has been read, and as it becomes.
  struct Layer {
    List old, sum;
    int next;
  };

  // It starts as the vertical line through 0. `take(pointer, count)` hands out scratch memory, and
  // `most_added` is the most vertices that one cost has.
  template <class Take>
  JAXLAC_INLINE SlopeGraph(int64_t most_added, Take take) {
    take(layers_, kStorageLayers);
    for (Layer* layer = layers_; layer != layers_ + kStorageLayers; ++layer) {
      const int64_t room = kStorageFanout + most_added;
      take(layer->old.last, room), take(layer->old.subtrees, room);
      take(layer->sum.last, room), take(layer->sum.subtrees, room);
    }
    take(nodes_, 0);
    List& root = layers_[0].old;
    root.last[0] = {0, 0}, root.last[1] = {kBeyond, kBeyond}, root.count = 2;
  }

  // Adds a step's two costs, sets the ranks of their vertices, and carries the stock over.
  // It returns whether it took them, which unlike `Staircase` it always does.
  JAXLAC_INLINE bool add_step(CostVertex* flow, int flow_count, CostVertex* stock, int stock_count,
                              Carryover carryover) {
    add<Sum::kHorizontal>(flow, flow_count), add<Sum::kVertical>(stock, stock_count, carryover);
    return true;
  }

  // The edge on which the graph has this slope; of several, the one nearest to x = 0. The graph is
  // of no more use after this.
  JAXLAC_INLINE int edge_with(double slope) {
    Point previous = {-kBeyond, -kBeyond};
    for (int height = height_, rank = cut_off_;; open(height--, previous)) {
      Layer& layer = layers_[height];
      for (layer.next = 0;; ++layer.next) {
        const Point p = layer.old.last[layer.next];
        if (layer.next == layer.old.count - 1 || p.slope > slope || (p.slope == slope && p.x >= 0))
          break;
        previous = p, rank += height ? layer.old.subtrees[layer.next].vertices : 1;
      }
      if (!height) return rank;
    }
  }

 private:
  // How far the sum has come, from left to right.
  struct Progress {
    CostVertex* cost;
    int count;
    Carryover carryover;
    int rank;  // of the sum's next vertex
    int piece = 0;
    Point previous = {-kBeyond, -kBeyond};  // the last old vertex

    template <Sum kSum>
    JAXLAC_INLINE Piece<kSum> current() const {
      return {cost, count, piece, carryover};
    }
  };

  // Goes through the tree from left to right, with one open node at each height.
  template <Sum kSum>
  JAXLAC_INLINE void add(CostVertex* cost, int count, Carryover carryover = {}) {
    Progress progress = {cost, count, carryover, cut_off_};
    int height = height_;
    layers_[height].next = layers_[height].sum.count = 0;
    for (;;) {
      Layer& layer = layers_[height];
      if (!height) add_to_leaf<kSum>(layer, progress);
      else if (pass_subtrees<kSum>(layer, progress)) {
        open(height--, progress.previous);
        continue;
      }
      if (height == height_ && layer.sum.count <= kStorageFanout) break;
      if (height == height_) {
        Layer& root = layers_[++height_];
        root.old.count = root.next = root.sum.count = 0;
      }
      close(height++);
    }
    Layer& root = layers_[height];
    const List sum = root.sum;
    root.sum = root.old, root.old = sum, root.next = 0;
    if (height_ && sum.count == 1) open(height_--, {-kBeyond, -kBeyond});
  }

  template <Sum kSum>
  JAXLAC_INLINE void add_to_leaf(Layer& layer, Progress& progress) {
    constexpr bool kCuts = kSum == Sum::kVertical;
    const Point *old = layer.old.last, *const end = old + layer.old.count;
    Point* sum = layer.sum.last;
    for (;;) {
      const Piece<kSum> piece = progress.current<kSum>();
      const Point* const first = old;
      if (kCuts && !progress.piece) {
        while (old != end && piece.takes(*old)) ++old, ++cut_off_;
      } else {
        while (old != end && piece.takes(*old)) *sum++ = piece.moved(*old++);
      }
      if (old != first) progress.rank += old - first, progress.previous = old[-1];
      if (old == end) break;

      // On a ray, the stock's cost adds nothing, unless its bounds miss the graph by rounding.
      const bool on_left = progress.previous.x == -kBeyond, on_right = old->x == kBeyond;
      const int j = progress.piece++;
      progress.cost[j].rank = progress.rank++;
      if (kCuts && on_left && j < progress.count - 1) ++cut_off_;
      else if (!kCuts || !on_right || !j)
        *sum++ = piece.end_between(on_left ? *old : progress.previous,
                                   on_right ? progress.previous : *old);
      if (kCuts && progress.piece == progress.count) {
        *sum++ = {kBeyond, kBeyond};
        break;
      }
    }
    layer.sum.count = sum - layer.sum.last;
  }

  // Moves the subtrees that lie on the current piece. Returns whether there is one that does not.
  template <Sum kSum>
  JAXLAC_INLINE bool pass_subtrees(Layer& layer, Progress& progress) {
    constexpr bool kCuts = kSum == Sum::kVertical;
    const Piece<kSum> piece = progress.current<kSum>();
    const Affine map = piece.map();
    const List old = layer.old;
    List sum = layer.sum;
    int i = layer.next;
    for (; i < old.count && piece.takes(old.last[i]); ++i) {
      const Subtree subtree = old.subtrees[i];
      progress.previous = old.last[i], progress.rank += subtree.vertices;
      if (kCuts && (!progress.piece || progress.piece == progress.count)) {
        cut_off_ += progress.piece ? 0 : subtree.vertices;
        release(subtree.node);
      } else {
        nodes_[subtree.node].pending = map.after(nodes_[subtree.node].pending);
        sum.subtrees[sum.count] = subtree, sum.last[sum.count++] = piece.moved(old.last[i]);
      }
    }
    layer.next = i, layer.sum.count = sum.count;
    return i < old.count;
  }

  // Reads the next subtree of this height into the layer below. Clamping keeps the graph rising,
  // whatever a long product of maps has rounded or overflowed to.
  JAXLAC_INLINE void open(int height, Point previous) {
    Layer &above = layers_[height], &layer = layers_[height - 1];
    const Point last = above.old.last[above.next];
    const int number = above.old.subtrees[above.next++].node;
    const Node& node = nodes_[number];
    const Affine pending = node.pending;
    const List old = {layer.old.last, layer.old.subtrees, node.count};
    for (int i = 0; i < old.count; ++i) {
      const Point p = pending(node.last[i]);
      old.last[i] = {clamp(p.x, previous.x, last.x), clamp(p.slope, previous.slope, last.slope)};
    }
    old.last[old.count - 1] = last;
    for (int i = 0; height > 1 && i < old.count; ++i) {
      Affine& below = nodes_[(old.subtrees[i] = node.subtrees[i]).node].pending;
      below = pending.after(below);
    }
    layer.old.count = old.count, layer.next = layer.sum.count = 0;
    release(number);
  }

  // Writes a layer's sum into as few nodes as can hold it, which join the layer above.
  JAXLAC_INLINE void close(int height) {
    const List sum = layers_[height].sum;
    List& above = layers_[height + 1].sum;
    for (int first = 0, left = (sum.count + kStorageFanout - 1) / kStorageFanout; left; --left) {
      const int count = left > 1 ? (sum.count - first) / left : sum.count - first;
      Subtree subtree = {free_ < 0 ? used_++ : free_, height ? 0 : count};
      Node& node = nodes_[subtree.node];
      if (free_ >= 0) free_ = node.count;
      node.pending = {{1, 0}, {0, 1}, {0, 0}}, node.count = count;
      for (int i = 0; i < count; ++i) node.last[i] = sum.last[first + i];
      for (int i = 0; height && i < count; ++i)
        subtree.vertices += (node.subtrees[i] = sum.subtrees[first + i]).vertices;
      first += count;
      above.subtrees[above.count] = subtree, above.last[above.count++] = sum.last[first - 1];
    }
  }

  // The nodes below it are not used again.
  JAXLAC_INLINE void release(int node) { nodes_[node].count = free_, free_ = node; }

  Layer* layers_;
  Node* nodes_;
  int height_ = 0, used_ = 0, free_ = -1;
  int cut_off_ = 0;  // the rank of the first vertex
};

}  // namespace storage
}  // namespace
}  // namespace jaxlac
