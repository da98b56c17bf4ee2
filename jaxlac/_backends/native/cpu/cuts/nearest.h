// The point nearest to 0 of a polyhedron in a box, for the master problem of cutting planes.
// Twin: _solvers/cuts/active_set.py, which explains the method.
#pragma once

#include "cpu/io/rows.h"

namespace jaxlac {
namespace {

class Nearest {
 public:
  static size_t bytes(const Job& job) {
    const int64_t size = padded(length(job, Operand::kLow));
    const int64_t count = padded(length(job, Operand::kSupply));
    return ((size + 4) * count + (2 * size + 8) * size) * sizeof(double);
  }

  // The operands are in double: kTerms has the rows, and kSupply their limits. If the steps run out
  // the point is only a poorer trial, as a bound holds for any multipliers.
  // The result is the point, each row's multiplier, and 1 for a
  // conflict.
  Nearest(const Job& job, int64_t index, void* scratch)
      : size_(length(job, Operand::kLow)),
        given_(length(job, Operand::kSupply)),
        width_(padded(size_)),
        height_(padded(given_)),
        rows_(operand(job, Operand::kTerms, index)),
        most_(operand(job, Operand::kSupply, index)),
        low_(operand(job, Operand::kLow, index)),
        high_(operand(job, Operand::kHigh, index)),
        z_(reinterpret_cast<double*>(job.outputs[static_cast<int>(Result::kY)]) + index * job.n) {
    double* next = static_cast<double*>(scratch);
    auto take = [&](int64_t count) { return (next += count) - count; };
    columns_ = take(size_ * height_), normals_ = take(size_ * width_),
    inverse_ = take(size_ * width_);
    for (double** array : {&limits_, &scales_, &excess_}) *array = take(height_);
    for (double** array : {&normal_, &rest_, &shares_, &change_, &weights_}) *array = take(width_);
    origins_ = reinterpret_cast<int64_t*>(take(height_));
    active_ = reinterpret_cast<int64_t*>(take(width_));
    for (int64_t k = 0; k < job.n; ++k) z_[k] = 0;
  }

  void run() {
    keep_finite_rows();
    int64_t joining = most_broken();
    double its_weight = 0;
    for (int64_t steps = 0; joining >= 0 && steps < 20 * size_ + 20; ++steps) {
      const double limit = load_normal(joining), square = split_normal();
      const double excess = max(dot(normal_, z_) - limit, 0.0);
      const double to_meet = square > 0 ? excess / square : kInfinity;
      const auto [leaving, to_leave] = first_to_leave();
      const double length = min(to_meet, to_leave);
      if (!(length < kInfinity)) {
        for (int64_t k = 0; k < used_; ++k) weights_[k] = -shares_[k];
        its_weight = z_[size_ + given_] = 1;
        break;
      }
      for (int64_t j = 0; square > 0 && j < size_; ++j) z_[j] -= length * rest_[j];
      for (int64_t k = 0; k < used_; ++k) weights_[k] -= length * shares_[k];
      its_weight += length;
      if (to_meet > to_leave) leave(leaving);
      else join(joining, its_weight, square), joining = most_broken(), its_weight = 0;
    }
    store(joining, its_weight);
  }

 private:
  static int64_t padded(int64_t count) { return (count + kWidth - 1) / kWidth * kWidth; }
  static int64_t length(const Job& job, Operand name) {
    return job.inputs[static_cast<int>(name)].length;
  }
  static const double* operand(const Job& job, Operand name, int64_t index) {
    return reinterpret_cast<const double*>(
        start_of(job, job.inputs[static_cast<int>(name)], index));
  }

  // The sum of `count` rows times their factors. No lanes are added up, so all widths agree.
  static void combine(double* sum, int64_t length, const double* rows, int64_t stride,
                      const double* factors, int64_t count) {
    for (int64_t i = 0; i < length; i += kWidth) {
      Vec total = 0.0;
      for (int64_t j = 0; j < count; ++j) total += read<Vec>(rows + j * stride + i) * factors[j];
      write(sum + i, total);
    }
  }
  double dot(const double* a, const double* b) const {
    double total = 0;
    for (int64_t j = 0; j < size_; ++j) total += a[j] * b[j];
    return total;
  }

  // They get length 1. Under `vmap` a member that has ended has none.
  void keep_finite_rows() {
    for (int64_t i = 0; i < given_; ++i) {
      if (!(most_[i] < kInfinity)) continue;
      const double *row = rows_ + i * size_, square = dot(row, row);
      const double scale = scales_[count_] = square > 0 ? 1 / __builtin_sqrt(square) : 1;
      for (int64_t j = 0; j < size_; ++j) columns_[j * height_ + count_] = row[j] * scale;
      limits_[count_] = most_[i] * scale, origins_[count_++] = i;
    }
    for (int64_t j = 0; j < size_; ++j) pad_with_zeros(columns_ + j * height_, count_);
  }
  static void pad_with_zeros(double* array, int64_t count) {
    for (int64_t k = count; k % kWidth; ++k) array[k] = 0;
  }

  // The rows are numbered first, then the lower bounds and then the upper ones. -1 is none.
  int64_t most_broken() {
    combine(excess_, count_, columns_, height_, z_, size_);
    for (int64_t k = 0; k < used_; ++k)
      if (active_[k] < count_) excess_[active_[k]] = limits_[active_[k]];
    int64_t found = -1;
    double worst = kNearestSlack * __builtin_sqrt(dot(z_, z_));
    auto offer = [&](int64_t i, double excess) {
      if (excess > worst) worst = excess, found = i;
    };
    for (int64_t i = 0; i < count_; ++i) offer(i, excess_[i] - limits_[i]);
    for (int64_t j = 0; j < size_; ++j)
      offer(count_ + j, low_[j] - z_[j]), offer(count_ + size_ + j, z_[j] - high_[j]);
    return found;
  }

  // Returns its limit.
  double load_normal(int64_t i) {
    for (int64_t j = 0; j < width_; ++j)
      normal_[j] = i < count_ && j < size_ ? columns_[j * height_ + i] : 0;
    if (i < count_) return limits_[i];
    const int64_t j = (i - count_) % size_;
    return i - count_ < size_ ? (normal_[j] = -1, -low_[j]) : (normal_[j] = 1, high_[j]);
  }

  // Into `shares_` of the active rows and a `rest_`. Returns the square of that, or 0 if
  // negligible.
  double split_normal() {
    for (int64_t j = 0; j < width_; ++j) rest_[j] = normal_[j], shares_[j] = 0;
    for (int pass = 0; pass < 2; ++pass) {
      combine(change_, used_, inverse_, width_, rest_, size_);
      for (int64_t k = 0; k < used_; ++k) shares_[k] += change_[k];
      combine(rest_, size_, normals_, width_, shares_, used_);
      for (int64_t j = 0; j < size_; ++j) rest_[j] = normal_[j] - rest_[j];
    }
    const double square = dot(rest_, rest_);
    return used_ < size_ && square > kNearestDependent * kNearestDependent ? square : 0;
  }

  struct Leaving {
    int64_t place;
    double length;
  };
  Leaving first_to_leave() const {
    double largest = 0;
    for (int64_t k = 0; k < used_; ++k) largest = max(abs(shares_[k]), largest);
    Leaving first = {0, kInfinity};
    for (int64_t k = 0; k < used_; ++k) {
      const double length = max(weights_[k], 0.0) / shares_[k];
      if (shares_[k] > kNearestDependent * largest && length < first.length) first = {k, length};
    }
    return first;
  }

  // Takes from each active row's dual its share of `direction / square`.
  void update_inverse(const double* shares, const double* direction, double square) {
    for (int64_t j = 0; j < size_; ++j) {
      double* const row = inverse_ + j * width_;
      const double dual = direction[j] / square;
      for (int64_t k = 0; k < used_; k += kWidth)
        write(row + k, read<Vec>(row + k) - read<Vec>(shares + k) * dual);
    }
  }

  void join(int64_t i, double weight, double square) {
    update_inverse(shares_, rest_, square);
    for (int64_t j = 0; j < width_; ++j) normals_[used_ * width_ + j] = normal_[j];
    for (int64_t j = 0; j < size_; ++j) {
      inverse_[j * width_ + used_] = rest_[j] / square;
      pad_with_zeros(inverse_ + j * width_, used_ + 1);
    }
    active_[used_] = i, weights_[used_++] = weight;
  }

  // The last active row takes its place.
  void leave(int64_t k) {
    for (int64_t j = 0; j < size_; ++j) rest_[j] = inverse_[j * width_ + k];
    combine(change_, used_, inverse_, width_, rest_, size_);
    update_inverse(change_, rest_, dot(rest_, rest_));
    --used_, active_[k] = active_[used_], weights_[k] = weights_[used_];
    for (int64_t j = 0; j < size_; ++j) {
      normals_[k * width_ + j] = normals_[used_ * width_ + j];
      inverse_[j * width_ + k] = inverse_[j * width_ + used_], inverse_[j * width_ + used_] = 0;
    }
  }

  void store(int64_t joining, double its_weight) {
    double largest = its_weight;
    for (int64_t k = 0; k < used_; ++k)
      if (active_[k] < count_) largest = max(weights_[k], largest);
    auto put = [&](int64_t i, double weight) {
      if (i >= 0 && i < count_ && weight > kNearestNegligible * largest)
        z_[size_ + origins_[i]] = weight * scales_[i];
    };
    for (int64_t k = 0; k < used_; ++k) put(active_[k], weights_[k]);
    put(joining, its_weight);
  }

  const int64_t size_, given_, width_, height_;
  const double *const rows_, *const most_, *const low_, *const high_;
  double* const z_;
  int64_t count_ = 0, used_ = 0;  // the rows that were kept, and those that are active
  // `columns_` and `inverse_` have a row for each coordinate, and `normals_` for each active row.
  double *columns_, *normals_, *inverse_;
  double *limits_, *scales_, *excess_, *normal_, *rest_, *shares_, *change_, *weights_;
  int64_t *origins_, *active_;
};

}  // namespace
}  // namespace jaxlac
