// Moving pieces of rows between XLA's buffers and a tile, as `Rows` moves whole ones.
//
// Each lane is a window on its row, as long as the longest piece. Outside its piece a coordinate is
// fixed at 0 and has no bound on its sum. Sums count from the start of the piece, and the one at
// its end is an equality on the window's last coordinate.
#pragma once

#include "memory.h"
#include "transposing.h"

namespace jaxlac {
namespace {

class Windows {
 public:
  Windows(const Job& job, const Piece* pieces, int count) : job_(job), count_(count) {
    for (int i = 0; i < kWidth; ++i) {
      pieces_[i] = pieces[i < count ? i : count - 1];
      if (pieces_[i].end - pieces_[i].begin > n_) n_ = pieces_[i].end - pieces_[i].begin;
    }
    for (int i = 0; i < kWidth; ++i) {
      const Piece& piece = pieces_[i];
      start_[i] = piece.begin + n_ <= job.n ? piece.begin : job.n - n_;
      set_lane(begin_, i, piece.begin - start_[i]), set_lane(end_, i, piece.end - start_[i]);
      set_lane(origin_, i, piece.origin), set_lane(total_, i, piece.total);
      if (lane(begin_, i) > all_begun_) all_begun_ = lane(begin_, i);
      if (!i || lane(end_, i) < first_end_) first_end_ = lane(end_, i);
    }
  }

  int64_t length() const { return n_; }
  bool has(Operand) const { return false; }
  Wide load(Operand) const { return Wide{}; }

  void load(Operand operand, Column<Wide>& column) const {
    const Input& input = job_.inputs[static_cast<int>(operand)];
    column.mask = input.length > 1 ? -1 : 0;
    by_type(job_, [&](auto type) {
      const decltype(type)* source[kWidth];
      for (int i = 0; i < kWidth; ++i)
        source[i] = reinterpret_cast<const decltype(type)*>(start_of(job_, input, pieces_[i].row)) +
                    (start_[i] & column.mask);
      gather(source, column.data, column.stored(n_), 0);
    });
    if (operand == Operand::kWeights && !column.mask) return;
    column.expand(n_);
    if (operand == Operand::kPrefixLower) return as_sums(column.data, -kInfinity);
    if (operand == Operand::kPrefixUpper) return as_sums(column.data, kInfinity);
    pad(column.data, operand == Operand::kWeights ? 1 : 0, end_);
  }

  void store(Result result, const Wide* values) const {
    if (!output(result)) return;
    by_type(job_, [&](auto type) {
      using T = decltype(type);
      T* target[kWidth];
      for (int i = 0; i < kWidth; ++i) target[i] = reinterpret_cast<T*>(output(result)) + place(i);
      each_square<T>(values, n_, [&](int i, int64_t k, auto vector) {
        if (k >= all_begun_ && k + kWidth <= first_end_) write(target[i] + k, vector);
        else copy(i, k, kWidth, reinterpret_cast<const T*>(&vector), target[i]);
      });
    });
  }

  void store_flags(Result result, const WideInt* flags) const {
    char* const target = output(result);
    each_run_of_flags(flags, n_, [&](int i, int64_t k, const char* bytes, int64_t count) {
      copy(i, k, count, bytes, target + place(i));
    });
    for (int i = 0; i < count_; ++i) {
      char& last = target[place(i) + lane(end_, i) - 1];
      if (pieces_[i].side) last = (last & kLowBits) | pieces_[i].side;
    }
  }

  void store_count(Result result, WideInt count) const {
    for (int i = 0; i < count_; ++i) note_count(job_.notes[pieces_[i].row], result, lane(count, i));
  }

 private:
  char* output(Result result) const { return job_.outputs[static_cast<int>(result)]; }
  int64_t place(int i) const { return pieces_[i].row * job_.n + start_[i]; }

  // What lies in the piece, of `count` entries from k on.
  template <class T>
  JAXLAC_INLINE void copy(int i, int64_t k, int64_t count, const T* source, T* target) const {
    const int64_t begin = k > lane(begin_, i) ? k : lane(begin_, i);
    const int64_t end = k + count < lane(end_, i) ? k + count : lane(end_, i);
    if (begin < end)
      __builtin_memcpy(target + begin, source + (begin - k), (end - begin) * sizeof(T));
  }

  void pad(Wide* values, Real padding, WideInt end) const {
    for (int64_t k = 0; k < all_begun_; ++k) values[k] = pick(begin_ > k, padding, values[k]);
    for (int64_t k = first_end_ - 1; k < n_; ++k) values[k] = pick(end <= k, padding, values[k]);
  }

  void as_sums(Wide* bounds, Real absent) const {
    const WideMask closed = total_ == total_;
    for (int64_t k = 0; k < n_; ++k) bounds[k] -= origin_;
    pad(bounds, absent, pick_int(closed, end_ - 1, end_));
    bounds[n_ - 1] = pick(closed, total_ - origin_, bounds[n_ - 1]);
  }

  const Job& job_;
  const int count_;
  Piece pieces_[kWidth];
  int64_t start_[kWidth], n_ = 0, all_begun_ = 0, first_end_ = 0;
  WideInt begin_ = {}, end_ = {};
  Wide origin_ = {}, total_ = {};
};

}  // namespace
}  // namespace jaxlac
