// The instructions that only compute. Each gets its function once, when it is parsed.
#include <cfenv>
#include <cmath>
#include <cstring>
#include <limits>
#include <type_traits>
#include "program.h"

namespace ptx {
namespace {

using Compute = Instruction::Compute;
using Table = std::map<std::string, Compute>;

template <class T>
T value_of(uint64_t bits) {
  if constexpr (std::is_same_v<T, bool>) return bits & 1;
  else if constexpr (std::is_same_v<T, float>) return __builtin_bit_cast(float, uint32_t(bits));
  else if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(double, bits);
  else return T(bits);
}

template <class T>
uint64_t bits_of(T value) {
  if constexpr (std::is_same_v<T, float>)  // A GPU has a single NaN in float32.
    return value != value ? 0x7fffffff : __builtin_bit_cast(uint32_t, value);
  else if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(uint64_t, value);
  else return uint64_t(value);
}

// A function that sets the result to `formula`, in each active thread. The sources are a, b and c,
// of type T, and `raw(i)` gives the bits of the i-th.
#define LANEWISE(formula)                                                        \
  [](const Instruction& step, Lanes* registers, Mask active) {                   \
    const std::array<int, 5> at = step.first;                                    \
    each_lane(active, [&](int lane) {                                            \
      auto raw = [&](int i) { return registers[at[i]][lane]; };                  \
      [[maybe_unused]] const T a = value_of<T>(raw(1)), b = value_of<T>(raw(2)), \
                               c = value_of<T>(raw(3));                          \
      registers[at[0]][lane] = bits_of(formula);                                 \
    });                                                                          \
  }

template <class T>
Table for_any_type() {
  return {{"mov", LANEWISE(raw(1))},
          {"cvta", LANEWISE(raw(1))},
          {"selp", LANEWISE(raw(3) & 1 ? raw(1) : raw(2))},
          {"setp.eq", LANEWISE(a == b)},
          {"setp.ne", LANEWISE(a < b || a > b)},
          {"setp.lt", LANEWISE(a < b)},
          {"setp.le", LANEWISE(a <= b)},
          {"setp.gt", LANEWISE(a > b)},
          {"setp.ge", LANEWISE(a >= b)}};
}

// A NaN loses, and -0 is below +0.
template <class T>
T least(T a, T b) {
  return a != a || b < a || (a == b && std::signbit(b)) ? b : a;
}

template <class T>
Table for_floats() {
  Table table = {{"add", LANEWISE(a + b)},
                 {"sub", LANEWISE(a - b)},
                 {"mul", LANEWISE(a * b)},
                 {"div", LANEWISE(a / b)},
                 {"fma", LANEWISE(std::fma(a, b, c))},
                 {"neg", LANEWISE(-a)},
                 {"abs", LANEWISE(std::fabs(a))},
                 {"min", LANEWISE(least(a, b))},
                 {"max", LANEWISE(-least(-a, -b))},
                 {"copysign", LANEWISE(std::copysign(b, a))},
                 {"rcp", LANEWISE(1 / a)},
                 {"sqrt", LANEWISE(std::sqrt(a))},
                 {"rsqrt", LANEWISE(1 / std::sqrt(a))},
                 {"ex2", LANEWISE(std::exp2(a))},
                 {"lg2", LANEWISE(std::log2(a))},
                 {"setp.equ", LANEWISE(!(a < b || a > b))},
                 {"setp.neu", LANEWISE(a != b)},
                 {"setp.ltu", LANEWISE(!(a >= b))},
                 {"setp.leu", LANEWISE(!(a > b))},
                 {"setp.gtu", LANEWISE(!(a <= b))},
                 {"setp.geu", LANEWISE(!(a < b))},
                 {"setp.num", LANEWISE(a == a && b == b)},
                 {"setp.nan", LANEWISE(a != a || b != b)}};
  return table.merge(for_any_type<T>()), table;
}

uint64_t low_bits(uint64_t count) { return count < 64 ? (uint64_t{1} << count) - 1 : ~uint64_t{0}; }

template <class T>
T bit_field(T value, int start, int length) {
  const Type field = {std::is_signed_v<T> ? 's' : 'u',
                      std::min<int>(length, 8 * sizeof(T) - start)};
  return field.bits > 0 ? extended(uint64_t(value) >> start, field) : 0;
}

uint64_t with_bit_field(uint64_t field, uint64_t value, int start, int length) {
  const uint64_t mask = low_bits(length) << start;
  return (value & ~mask) | (field << start & mask);
}

uint64_t joined(uint32_t low, uint32_t high) { return uint64_t{high} << 32 | low; }

// Each four bits of `choices` pick a byte, or with their top bit its sign.
uint32_t permuted(uint64_t bytes, uint32_t choices) {
  uint32_t result = 0;
  for (int i = 0; i < 4; ++i, choices >>= 4) {
    const int8_t byte = bytes >> 8 * (choices & 7);
    result |= uint32_t(uint8_t(choices & 8 ? byte >> 7 : byte)) << 8 * i;
  }
  return result;
}

// Sums and products wrap around, so they are taken on the unsigned bits.
template <class T>
Table for_integers() {
  static constexpr unsigned kBits = 8 * sizeof(T);
  using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
  Table table = {{"add", LANEWISE(raw(1) + raw(2))},
                 {"sub", LANEWISE(raw(1) - raw(2))},
                 {"neg", LANEWISE(-raw(1))},
                 {"abs", LANEWISE(a > 0 ? raw(1) : -raw(1))},
                 {"mul.lo", LANEWISE(raw(1) * raw(2))},
                 {"mul.hi", LANEWISE(Wide(a) * b >> kBits)},
                 {"mul.wide", LANEWISE(Wide(a) * b)},
                 {"mad.lo", LANEWISE(raw(1) * raw(2) + raw(3))},
                 {"mad.wide", LANEWISE(Wide(a) * b + raw(3))},
                 {"div", LANEWISE(b ? Wide(a) / b : ~Wide(0))},
                 {"rem", LANEWISE(b ? Wide(a) % b : a)},
                 {"min", LANEWISE(std::min(a, b))},
                 {"max", LANEWISE(std::max(a, b))},
                 {"and", LANEWISE(a & b)},
                 {"or", LANEWISE(a | b)},
                 {"xor", LANEWISE(a ^ b)},
                 {"not", LANEWISE(~raw(1))},
                 {"popc", LANEWISE(__builtin_popcountll(a))},
                 {"clz", LANEWISE(a ? __builtin_clzll(a) - (64 - kBits) : kBits)},
                 {"shl", LANEWISE(Wide(a) << std::min(uint32_t(raw(2)), kBits))},
                 {"shr", LANEWISE(Wide(a) >> std::min(uint32_t(raw(2)), kBits))},
                 {"bfe", LANEWISE(bit_field(a, raw(2) & 255, raw(3) & 255))},
                 {"bfi", LANEWISE(with_bit_field(a, b, raw(3) & 255, raw(4) & 255))},
                 {"shf.l.wrap", LANEWISE(joined(a, b) << (c & 31) >> 32)},
                 {"shf.r.wrap", LANEWISE(joined(a, b) >> (c & 31))},
                 {"prmt", LANEWISE(permuted(joined(a, b), c))}};
  return table.merge(for_any_type<T>()), table;
}

Table for_predicates() {
  using T = bool;
  return {{"mov", LANEWISE(a)},
          {"not", LANEWISE(!a)},
          {"and", LANEWISE(a && b)},
          {"or", LANEWISE(a || b)},
          {"xor", LANEWISE(a != b)}};
}

// `mov` between a register and a vector of its parts.
void repack(const Instruction& step, Lanes* registers, Mask active) {
  const std::vector<int>&to = step.operands[0], &from = step.operands[1];
  const int from_bits = step.type.bits / from.size(), to_bits = step.type.bits / to.size();
  each_lane(active, [&](int lane) {
    uint64_t whole = 0;
    for (size_t i = 0; i < from.size(); ++i)
      whole |= (registers[from[i]][lane] & low_bits(from_bits)) << i * from_bits;
    for (size_t i = 0; i < to.size(); ++i) registers[to[i]][lane] = whole >> i * to_bits;
  });
}

// The 32-bit words of a long sum or product. "c" after the opcode reads the carry; ".cc" writes it.
void with_carry(const Instruction& step, Lanes* registers, Mask active) {
  const bool reads = step.words[0].back() == 'c', writes = step.has("cc"), high = step.has("hi");
  const std::string opcode = step.words[0].substr(0, 3);
  each_lane(active, [&](int lane) {
    auto source = [&](int i) -> uint64_t { return uint32_t(registers[step.first[i]][lane]); };
    const uint64_t a = source(1), b = source(2), carry = reads ? registers[kCarry][lane] : 0;
    const uint64_t result = opcode == "add"   ? a + b + carry
                            : opcode == "sub" ? a - b - carry
                                              : uint32_t(a * b >> 32 * high) + source(3) + carry;
    registers[step.first[0]][lane] = result;
    if (writes) registers[kCarry][lane] = result >> 32 & 1;
  });
}

// To the nearest integer of this type. NaN gives 0, or where 64 bits are involved the top bit.
uint64_t saturated(long double x, Type to, Type from) {
  const bool is_signed = to.kind == 's';
  const long double most = low_bits(to.bits - is_signed);
  if (x != x) return to.bits == 64 || from.bits == 64 ? uint64_t{1} << (to.bits - 1) : 0;
  return is_signed ? int64_t(std::clamp(x, -most - 1, most)) : uint64_t(std::clamp(x, 0.0L, most));
}

// A long double holds any source exactly. The rounding mode has been set.
void convert(const Instruction& step, Lanes* registers, Mask active) {
  const Type to = step.type, from = step.source_type;
  const bool to_whole = step.words[1].size() == 3 && step.words[1][2] == 'i',
             to_unit = step.has("sat");
  each_lane(active, [&](int lane) {
    const uint64_t bits = extended(registers[step.first[1]][lane], from);
    uint64_t& result = registers[step.first[0]][lane];
    if (to.kind != 'f' && from.kind != 'f') return void(result = extended(bits, to));
    long double x = from.kind == 's' ? static_cast<long double>(int64_t(bits)) : bits;
    if (from.kind == 'f') x = from.bits == 32 ? value_of<float>(bits) : value_of<double>(bits);
    if (to_whole) x = std::rint(x);
    if (to_unit && to.kind == 'f') x = x > 0 ? std::min(x, 1.0L) : 0;
    result = to.kind != 'f'  ? saturated(x, to, from)
             : to.bits == 32 ? bits_of(float(x))
                             : bits_of(double(x));
  });
}

Compute plain_function(const Instruction& step) {
  static const std::map<std::pair<char, int>, Table> kTables = {
      {{'f', 32}, for_floats<float>()},      {{'f', 64}, for_floats<double>()},
      {{'s', 16}, for_integers<int16_t>()},  {{'s', 32}, for_integers<int32_t>()},
      {{'s', 64}, for_integers<int64_t>()},  {{'u', 16}, for_integers<uint16_t>()},
      {{'u', 32}, for_integers<uint32_t>()}, {{'u', 64}, for_integers<uint64_t>()},
      {{'u', 1}, for_predicates()}};
  if (step.words[0] == "cvt") return convert;
  if (step.has("cc") || step.has("addc") || step.has("subc") || step.has("madc"))
    return step.type.bits == 32 ? with_carry : nullptr;
  if (step.words[0] == "mov" && step.operands[0].size() != step.operands[1].size()) return repack;
  // The name leaves out the type, and what does not choose the formula.
  std::string name = step.words[0];
  for (size_t i = 1; i + 1 < step.words.size() && name != "cvta"; ++i) {
    const std::string& word = step.words[i];
    const bool is_rounding = word.size() == 2 && word[0] == 'r';
    if (!is_rounding && word != "ftz" && word != "approx" && word != "full") name += "." + word;
  }
  const auto table = kTables.find({step.type.kind == 'b' ? 'u' : step.type.kind, step.type.bits});
  const bool is_known =
      table != kTables.end() && table->second.count(name) && step.operands[0].size() == 1;
  return is_known ? table->second.at(name) : nullptr;
}

int rounding_mode(const Instruction& step) {
  if (step.has("rz") || step.has("rzi")) return FE_TOWARDZERO;
  if (step.has("rm") || step.has("rmi")) return FE_DOWNWARD;
  return step.has("rp") || step.has("rpi") ? FE_UPWARD : FE_TONEAREST;
}

void in_rounding_mode(const Instruction& step, Lanes* registers, Mask active) {
  std::fesetround(rounding_mode(step));
  plain_function(step)(step, registers, active);
  std::fesetround(FE_TONEAREST);
}

// Subnormal sources and results count as 0.
void flushing(const Instruction& step, Lanes* registers, Mask active) {
  constexpr unsigned kFlushBoth = 0x8040;
  const unsigned outer = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(outer | kFlushBoth);
  in_rounding_mode(step, registers, active);
  __builtin_ia32_ldmxcsr(outer);
}

}  // namespace

Compute compute_function(const Instruction& step) {
  const Compute plain = plain_function(step);
  if (plain && step.has("ftz")) return flushing;
  return plain && rounding_mode(step) != FE_TONEAREST ? in_rounding_mode : plain;
}

}  // namespace ptx
