// A handler for XLA on CPU that calls the real launcher as XLA on a GPU would: with a stream, first
// to initialise and then to run, while the stream is captured into a graph. Each buffer is a copy
// of its exact size, and results start as junk.
#include <cstring>
#include <list>
#include <utility>
#include <vector>
#include "control.h"
#include "xla/ffi/api/ffi.h"

namespace {

XLA_FFI_Handler *initialize, *execute;

struct Copy {
  XLA_FFI_Buffer *original, buffer;
  std::vector<char> bytes;

  Copy(void* given, bool is_result)
      : original(static_cast<XLA_FFI_Buffer*>(given)), buffer(*original) {
    bytes.resize(xla::ffi::AnyBuffer(original).size_bytes(),
                 static_cast<char>(0xf3 + 6 * stand_in::settings["seed"]));
    if (!is_result) std::memcpy(bytes.data(), original->data, bytes.size());
    buffer.data = bytes.data();
    stand_in::buffers.push_back({bytes.data(), bytes.size()});
  }
};

XLA_FFI_Error* complain(const XLA_FFI_Api* api, const char* message) {
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message,
                                     XLA_FFI_Error_Code_INTERNAL};
  return api->XLA_FFI_Error_Create(&error);
}

}  // namespace

extern "C" XLA_FFI_Error* stand_in_handler(XLA_FFI_CallFrame* given) {
  if (given->extension_start) return execute(given);  // XLA only asks for the version
  const std::lock_guard lock(stand_in::mutex);
  XLA_FFI_Api api = *given->api;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* asked) -> XLA_FFI_Error* {
    return asked->stream = stand_in::stream(), nullptr;
  };
  stand_in::buffers.clear();
  std::list<Copy> operands, results;
  std::vector<void*> args, rets;
  for (int i = 0; i < given->args.size; ++i)
    args.push_back(&operands.emplace_back(given->args.args[i], false).buffer);
  for (int i = 0; i < given->rets.size; ++i)
    rets.push_back(&results.emplace_back(given->rets.rets[i], true).buffer);
  XLA_FFI_CallFrame frame = *given;
  frame.api = &api, frame.args.args = args.data(), frame.rets.rets = rets.data();

  frame.stage = XLA_FFI_ExecutionStage_INITIALIZE;
  XLA_FFI_Error* error = stand_in::settings["skip_initialize"] ? nullptr : initialize(&frame);
  frame.stage = XLA_FFI_ExecutionStage_EXECUTE, stand_in::called("|");
  stand_in::capturing = true;
  if (!error) error = execute(&frame);
  stand_in::capturing = false;

  if (stand_in::contexts_pushed()) return complain(&api, "the launcher left a context current");
  for (const Copy& each : operands)
    if (std::memcmp(each.bytes.data(), each.original->data, each.bytes.size()))
      return complain(&api, "the kernel wrote to an operand");
  for (const Copy& each : results)
    std::memcpy(each.original->data, each.bytes.data(), each.bytes.size());
  return error;
}

extern "C" void stand_in_connect(XLA_FFI_Handler* first, XLA_FFI_Handler* then) {
  initialize = first, execute = then;
}

extern "C" void stand_in_set(const char* name, long value) { stand_in::settings[name] = value; }

// The calls since it was last asked. A bar stands between the two stages.
extern "C" const char* stand_in_calls() {
  static std::string taken;
  return (taken = std::exchange(stand_in::calls, "")).c_str();
}

// The counts since it was last asked.
extern "C" void stand_in_counts(ptx::Counts* counts) {
  *counts = std::exchange(stand_in::counts, {});
}
