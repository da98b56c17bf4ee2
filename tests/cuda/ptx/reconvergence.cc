// Threads that part at a branch meet again at its immediate post-dominator. That is its immediate
// dominator in the reversed flow graph, found by the iteration of Cooper, Harvey and Kennedy.
#include "program.h"

namespace ptx {
namespace {

using Graph = std::vector<std::vector<int>>;

// The nodes that `root` reaches, each after those that a depth-first search finds from it.
std::vector<int> postorder(const Graph& graph, int root) {
  std::vector<int> order;
  std::vector<bool> seen(graph.size());
  std::vector<std::pair<int, size_t>> path = {{root, 0}};
  while (!path.empty()) {
    const auto [node, tried] = path.back();
    if (tried == graph[node].size()) {
      order.push_back(node), path.pop_back();
      continue;
    }
    ++path.back().second;
    if (const int next = graph[node][tried]; !seen[next])
      seen[next] = true, path.push_back({next, 0});
  }
  return order;
}

}  // namespace

void find_reconvergence(std::vector<Instruction>& code) {
  const int exit = code.size();
  Graph after(exit + 1), before(exit + 1);
  for (int i = 0; i < exit; ++i) {
    const bool leaves = code[i].kind == Kind::kReturn || code[i].kind == Kind::kTrap;
    if (leaves || code[i].kind == Kind::kBranch) after[i].push_back(leaves ? exit : code[i].target);
    if (after[i].empty() || code[i].guard >= 0) after[i].push_back(i + 1);
    for (const int next : after[i]) before[next].push_back(i);
  }

  const std::vector<int> order = postorder(before, exit);
  std::vector<int> rank(exit + 1), dominator(exit + 1, -1);
  for (size_t i = 0; i < order.size(); ++i) rank[order[i]] = i;
  auto common_dominator = [&](int a, int b) {
    while (a != b) rank[a] < rank[b] ? a = dominator[a] : b = dominator[b];
    return a;
  };
  dominator[exit] = exit;
  for (bool changed = true; changed;) {
    changed = false;
    for (auto node = order.rbegin() + 1; node != order.rend(); ++node) {
      int found = -1;
      for (const int next : after[*node])
        if (dominator[next] >= 0) found = found < 0 ? next : common_dominator(found, next);
      changed |= dominator[*node] != found, dominator[*node] = found;
    }
  }
  for (int i = 0; i < exit; ++i) code[i].reconvergence = dominator[i];
}

}  // namespace ptx
