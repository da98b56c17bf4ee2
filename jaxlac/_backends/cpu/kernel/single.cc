// The attempt on a projection of float32 data, computed in floats, which gives twice the lanes.
// This file too is compiled once for each instruction set.
#define JAXLAC_SINGLE
#include "attempt.h"

uint32_t jaxlac::JAXLAC_SINGLE_KERNEL(const Job& job, const Piece* pieces, int count, bool whole,
                                      void* scratch) {
  return attempt(job, pieces, count, whole, scratch);
}
