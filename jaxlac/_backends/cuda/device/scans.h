// Passes along a row. Each thread joins its own coordinates, the team scans those totals, and then
// each thread walks its coordinates from what came before it.
#pragma once

#include "kernels/tile.h"

namespace jaxlac {
namespace {

using Row = Tile<Wide>;

JAXLAC_INLINE bool is_last(const Row& t, Index k) { return t.first + k == t.length - 1; }
JAXLAC_INLINE bool is_pinned(const Row& t, Index k) { return t.pin[k] == t.pin[k]; }

template <Way way, class Visit>
JAXLAC_INLINE void walk(const Row& t, Visit visit) {
  const Index count = kInScratch ? t.n : kItems;
  JAXLAC_EACH(i, count) {
    if (const Index k = place(way, i, count); k < t.n) visit(k);
  }
}

// Calls `visit(k, before)` with the join of the items met before coordinate k, after `item(k)`.
template <Way way, bool wants_whole = false, class Item, class Visit>
JAXLAC_INLINE auto pass(const Row& t, Item item, Visit visit) {
  decltype(item(0)) state = {};
  walk<way>(t, [&](Index k) { state = state.then(item(k)); });
  const auto found = scan<way, wants_whole>(state);
  state = found.before;
  walk<way>(t, [&](Index k) {
    const auto through = state.then(item(k));
    visit(k, state);
    state = through;
  });
  return found.whole;
}

// The nearest value that there is.
template <class T>
struct Latest {
  WideInt given = false;
  T value = {};

  JAXLAC_INLINE Latest then(Latest next) const {
    if (!next.given) next = *this;
    return next;
  }
};

// A join that starts afresh here and there.
template <class T>
struct Run {
  WideInt afresh = false;
  T value = {};

  JAXLAC_INLINE Run then(Run next) const {
    if (!next.afresh) next = {afresh, value.then(next.value)};
    return next;
  }
};

// Calls `conclude(k, total)` at each coordinate that `ends` a stretch.
template <class Ends, class Item, class Conclude>
JAXLAC_INLINE void over_stretches(const Row& t, Ends ends, Item item, Conclude conclude) {
  using Total = Run<decltype(item(0))>;
  auto open = [&](Index k) {
    Total own = {false, item(k)};
    if (ends(k)) own = {true, {}};
    return own;
  };
  pass<kForward>(t, open, [&](Index k, const Total& before) {
    if (ends(k)) conclude(k, before.value.then(item(k)));
  });
}

// Calls `take(k, end)` at the other coordinates, with what `give` says at the end of their stretch.
template <class Ends, class Give, class Take>
JAXLAC_INLINE void spread(const Row& t, Ends ends, Give give, Take take) {
  using End = Latest<decltype(give(0))>;
  pass<kBackward>(
      t, [&](Index k) { return End{ends(k), give(k)}; },
      [&](Index k, const End& end) {
        if (!ends(k)) take(k, end);
      });
}

// Calls `visit(k, next)` with what `give` says of the next coordinate, or with T{} at the last.
template <class Give, class Visit>
JAXLAC_INLINE void with_next(const Row& t, Give give, Visit visit) {
  using Next = Latest<decltype(give(0))>;
  pass<kBackward>(
      t, [&](Index k) { return Next{true, give(k)}; },
      [&](Index k, const Next& next) { visit(k, next.value); });
}

}  // namespace
}  // namespace jaxlac
