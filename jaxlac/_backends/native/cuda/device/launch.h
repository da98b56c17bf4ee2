// What the launcher hands to the device, in words of 8 bytes. It is followed by the length of each
// batch axis, and then for each operand by its address, its length and its stride on each axis.
#pragma once

namespace jaxlac {

struct Launch {
  int64_t n, rows;
  int64_t items;                                    // for each thread: see `Layout` in layout.py
  int64_t big_m_exponent;                           // the one limit that depends on n
  int64_t scratch_length;                           // floats for each row
  char* outputs[static_cast<int>(Result::kCount)];  // dense; null where the caller wants none
};

#if defined(__CUDACC_RTC__)
// An array that is shared along each axis on which its stride is 0. Null if it is not given.
struct Input {
  const char* data;
  int64_t length, strides[kAxes];
};

struct Job : Launch {
  int64_t batch[kAxes];
  Input inputs[static_cast<int>(Operand::kCount) + kParameters];
};
#endif

}  // namespace jaxlac
