// What a test can set and see of the stand-ins.
#pragma once

#include <map>
#include <mutex>
#include <set>
#include <string>
#include "cuda.h"
#include "ptx.h"

namespace stand_in {

// Held throughout a handler's call, so the stand-ins need no other lock.
inline std::recursive_mutex mutex;
// A function's name gives the error of its next call. The other names are read where they are used.
inline std::map<std::string, long> settings;
inline std::string calls;
// Those of the call that is being handled.
inline std::vector<ptx::Buffer> buffers;
inline ptx::Counts counts;
// Whether the stream is being captured into a graph.
inline bool capturing;

// Notes a call, and returns the error that it is to give.
inline int called(const char* name) {
  static const std::set<std::string> kAllowedInCapture = {
      "cuStreamGetCtx",     "cuStreamIsCapturing", "cuCtxPushCurrent_v2",
      "cuCtxPopCurrent_v2", "cuLaunchKernel",      "cuGetErrorName"};
  if (calls.size() < 1 << 16) calls += std::string(name) + " ";
  if (capturing && !kAllowedInCapture.count(name)) return CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED;
  const int error = settings[name];
  settings[name] = 0;
  return error;
}

CUstream stream();
size_t contexts_pushed();

}  // namespace stand_in

#define STAND_IN_CALLED(Result) \
  if (const int error = stand_in::called(__func__)) return Result(error)
