// A stand-in for NVRTC that can be made to fail. It passes each call on to the NVRTC that
// STAND_IN_NVRTC names, but its machine code is PTX, which the interpreter can run.
#include <dlfcn.h>
#include <cstring>
#include "control.h"
#include "nvrtc.h"

namespace {

constexpr int kTargets[] = {60, 75, 80, 90};

template <class... Arguments>
nvrtcResult pass_on(const char* name, Arguments... arguments) {
  static void* const library = dlopen(std::getenv("STAND_IN_NVRTC"), RTLD_NOW);
  return reinterpret_cast<nvrtcResult (*)(Arguments...)>(dlsym(library, name))(arguments...);
}

}  // namespace

nvrtcResult nvrtcVersion(int* major, int* minor) {
  STAND_IN_CALLED(nvrtcResult);
  return *major = 0, *minor = stand_in::settings["nvrtc"], NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetNumSupportedArchs(int* count) {
  STAND_IN_CALLED(nvrtcResult);
  return *count = std::size(kTargets), NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetSupportedArchs(int* targets) {
  STAND_IN_CALLED(nvrtcResult);
  return std::memcpy(targets, kTargets, sizeof kTargets), NVRTC_SUCCESS;
}

nvrtcResult nvrtcCreateProgram(nvrtcProgram* program, const char* source, const char* name,
                               int count, const char* const* headers, const char* const* names) {
  STAND_IN_CALLED(nvrtcResult);
  return pass_on(__func__, program, source, name, count, headers, names);
}

nvrtcResult nvrtcCompileProgram(nvrtcProgram program, int count, const char* const* given) {
  STAND_IN_CALLED(nvrtcResult);
  std::vector<std::string> options(given, given + count);
  std::vector<const char*> words;
  for (std::string& option : options) {
    if (!option.rfind("-arch=sm_", 0))
      option.replace(0, std::strlen("-arch=sm_"), "-arch=compute_");
    words.push_back(option.c_str());
  }
  return pass_on(__func__, program, count, words.data());
}

#define STAND_IN_GETTERS(what, instead)                                  \
  nvrtcResult nvrtcGet##what##Size(nvrtcProgram program, size_t* size) { \
    STAND_IN_CALLED(nvrtcResult);                                        \
    return pass_on("nvrtcGet" #instead "Size", program, size);           \
  }                                                                      \
  nvrtcResult nvrtcGet##what(nvrtcProgram program, char* target) {       \
    STAND_IN_CALLED(nvrtcResult);                                        \
    return pass_on("nvrtcGet" #instead, program, target);                \
  }
STAND_IN_GETTERS(ProgramLog, ProgramLog)
STAND_IN_GETTERS(CUBIN, PTX)
STAND_IN_GETTERS(PTX, PTX)

nvrtcResult nvrtcDestroyProgram(nvrtcProgram* program) {
  pass_on(__func__, program);
  return nvrtcResult(stand_in::called(__func__));
}
