// From the text of a module to a Program. It reads what NVRTC writes, not all that PTX allows.
#include <cstring>
#include <unordered_map>
#include <utility>
#include "program.h"

namespace ptx {
namespace {

using std::string, std::string_view;
constexpr size_t kNowhere = string::npos;
constexpr char kBlank[] = " \t\n";
// All calls pass their arguments, and then their result, in slots at the start of local memory.
constexpr size_t kSlotBytes = 32, kResultSlot = 8;

string trimmed(string_view text) {
  const size_t begin = text.find_first_not_of(kBlank);
  return begin == kNowhere ? ""
                           : string(text.substr(begin, text.find_last_not_of(kBlank) + 1 - begin));
}

bool starts_with(string_view text, string_view start) {
  return text.substr(0, start.size()) == start;
}

// Splits at each separator that is not inside brackets.
std::vector<string> split(string_view text, char separator) {
  std::vector<string> parts;
  size_t begin = 0;
  int depth = 0;
  for (size_t i = 0; i <= text.size(); ++i) {
    const char c = i < text.size() ? text[i] : separator;
    depth += (c == '{' || c == '[' || c == '(') - (c == '}' || c == ']' || c == ')');
    if (c != separator || depth) continue;
    if (string part = trimmed(text.substr(begin, i - begin)); !part.empty()) parts.push_back(part);
    begin = i + 1;
  }
  return parts;
}

// Comments, and the directives for a debugger, end with their line and have no semicolon.
string without_comments(string text) {
  for (const char* start : {"//", "\t.loc\t", "\t.file\t"})
    for (size_t at = 0; (at = text.find(start, at)) != kNowhere;)
      while (at < text.size() && text[at] != '\n') text[at++] = ' ';
  return text.substr(0, text.find("\t.section"));
}

Type type_of(const string& word) {
  if (word == "pred") return {'b', 1};
  const bool is_type = std::strchr("bsuf", word[0]) && std::isdigit(word[1]);
  return is_type ? Type{word[0], std::stoi(word.substr(1))} : Type{};
}

// As in ".shared .align 4 .b8 name[64] = {1, 2}".
struct Variable {
  string name;
  size_t bytes;
  std::vector<uint8_t> contents;

  explicit Variable(const string& text) {
    const size_t open = text.find('['), space = text.find_last_of(kBlank, open),
                 list = text.find('{');
    const size_t dot = text.rfind('.', space), each = type_of(text.substr(dot + 1)).bits / 8;
    name = text.substr(space + 1, open - space - 1);
    bytes = each * (open == kNowhere ? 1 : std::stoul(text.substr(open + 1)));
    if (list != kNowhere)
      for (const string& entry : split(text.substr(list + 1, text.rfind('}') - list - 1), ',')) {
        const uint64_t value = std::stoull(entry);
        for (size_t i = 0; i < each; ++i) contents.push_back(value >> 8 * i);
      }
    contents.resize(bytes);
  }
};

class Parser {
 public:
  explicit Parser(const string& text) : text_(without_comments(text)) {
    program_.local_bytes = (kResultSlot + 1) * kSlotBytes;
  }

  Program parse() {
    at_ = text_.find('\n', text_.find(".address_size"));
    while ((at_ = text_.find_first_not_of(kBlank, at_)) != kNowhere) {
      const string_view head = string_view(text_).substr(at_, text_.find_first_of(";{", at_) - at_);
      const bool is_function = head.find(".func") != kNowhere || head.find(".entry") != kNowhere;
      if (is_function && text_[at_ + head.size()] == '{') read_function(string(head));
      else if (const string statement = next_statement(); !is_function) declare(statement);
    }
    for (const auto& [index, name] : jumps_) {
      if (!labels_.count(name)) throw Fault("unknown label " + name);
      program_.code[index].target = labels_[name];
    }
    find_reconvergence(program_.code);
    return std::move(program_);
  }

 private:
  string next_statement() {
    const size_t begin = at_, end = text_.find(';', begin);
    if (end == kNowhere) throw Fault("the module is cut short");
    return at_ = end + 1, trimmed(string_view(text_).substr(begin, end - begin));
  }

  void declare(const string& statement) {
    Variable variable(statement);
    auto allocate = [&](size_t& used) {
      return std::exchange(used, used + (variable.bytes + 15) / 16 * 16);
    };
    Given& address = symbols_[variable.name];
    if (starts_with(statement, ".shared"))
      address = {Given::kConstant, allocate(program_.shared_bytes)};
    else if (starts_with(statement, ".local"))
      address = {Given::kLocalAddress, allocate(program_.local_bytes)};
    else
      address = {Given::kConstant,
                 uint64_t(program_.tables.emplace_back(variable.contents).data())};
  }

  void read_function(const string& head) {
    const size_t open = head.rfind('('), begin = head.find_last_of(kBlank, open) + 1;
    labels_[head.substr(begin, open - begin)] = program_.code.size();
    if (head.find(".entry") != kNowhere) {
      const Variable parameter(head.substr(open, head.rfind(')') - open));
      symbols_[parameter.name] = {Given::kParameter};
      program_.entry = program_.code.size(), program_.parameter_bytes = parameter.bytes;
      if (const size_t limit = head.find(".maxntid"); limit != kNowhere)
        program_.most_threads = std::stoul(head.substr(limit + std::strlen(".maxntid")));
    }
    at_ += head.size();
    do {
      at_ = text_.find_first_not_of(kBlank, at_);
      const size_t place = at_;
      if (at_ == kNowhere) throw Fault("the module is cut short");
      if (text_[at_] == '{') scopes_.emplace_back(), ++at_;
      else if (text_[at_] == '}') scopes_.pop_back(), ++at_;
      else if (text_[at_] == '$') read_label();
      else if (text_[at_] == '.') read_directive(next_statement());
      else read_instruction(next_statement(), place);
    } while (!scopes_.empty());
  }

  void read_label() {
    const size_t end = text_.find(':', at_);
    labels_[text_.substr(at_, end - at_)] = program_.code.size(), at_ = end + 1;
  }

  // A function's own registers are made when first used. Those of an inner scope hide them.
  void read_directive(const string& statement) {
    if (starts_with(statement, ".local") || starts_with(statement, ".shared")) declare(statement);
    if (!starts_with(statement, ".reg") || scopes_.size() == 1) return;
    const size_t names = statement.find_first_of(kBlank, statement.find('.', 1));
    for (const string& name : split(statement.substr(names), ','))
      scopes_.back()[name] = program_.registers++;
  }

  void read_instruction(string rest, size_t place) {
    static const std::map<string, Kind> kKinds = {
        {"ld", Kind::kLoad},    {"st", Kind::kStore},    {"shfl", Kind::kShuffle},
        {"vote", Kind::kVote},  {"bar", Kind::kBarrier}, {"barrier", Kind::kBarrier},
        {"bra", Kind::kBranch}, {"call", Kind::kCall},   {"ret", Kind::kReturn},
        {"trap", Kind::kTrap}};
    auto next_word = [&] {
      const size_t end = std::min(rest.find_first_of(kBlank), rest.size());
      return std::exchange(rest, trimmed(rest.substr(end))).substr(0, end);
    };
    Instruction step;
    step.text = rest, step.place = place;
    if (rest[0] == '@') {
      step.guard_negated = rest[1] == '!';
      step.guard = register_of(next_word().substr(1 + step.guard_negated));
    }
    step.words = split(next_word(), '.');
    for (const string& word : step.words)
      if (const Type type = type_of(word); type.kind)
        (step.type.kind ? step.source_type : step.type) = type;
    step.is_shared = step.has("shared"), step.is_approximate = step.has("approx");
    if (const auto found = kKinds.find(step.words[0]); found != kKinds.end())
      step.kind = found->second;

    for (const string& operand : split(rest, ',')) {
      if (step.kind != Kind::kBranch && step.kind != Kind::kCall) read_operand(operand, step);
      else if (operand[0] != '(') jumps_.emplace_back(program_.code.size(), operand);
    }
    if (step.kind == Kind::kCompute && !(step.compute = compute_function(step)))
      throw Fault("unknown instruction " + step.text);
    program_.code.push_back(std::move(step));
  }

  void read_operand(string text, Instruction& step) {
    if (text[0] == '!') step.source_negated = true, text.erase(0, 1);
    const char open = text[0];
    if (open == '[' || open == '{') text = text.substr(1, text.size() - 2);
    if (const size_t plus = text.find('+'); open == '[' && plus != kNowhere)
      step.offset = std::stoll(text.substr(plus + 1)), text.resize(plus);
    std::vector<int>& registers = step.operands.emplace_back();
    for (const string& name : split(text, open == '{' ? ',' : '|'))
      registers.push_back(register_of(name));
    step.first.at(step.operands.size() - 1) = registers[0];
  }

  int register_of(const string& name) {
    if (name[0] == '0' && name.size() > 2 && std::strchr("fFdD", name[1]))
      return given({Given::kConstant, std::stoull(name.substr(2), nullptr, 16)});
    if (name[0] == '-' || std::isdigit(name[0]))
      return given({Given::kConstant, std::stoull(name, nullptr, 0)});
    for (auto scope = scopes_.rbegin(); scope != scopes_.rend(); ++scope)
      if (const auto found = scope->find(name); found != scope->end()) return found->second;
    if (const auto found = symbols_.find(name); found != symbols_.end())
      return given(found->second);
    if (name.find("retval") != kNowhere)
      return given({Given::kLocalAddress, kResultSlot * kSlotBytes});
    if (name.find("param") != kNowhere)
      return given({Given::kLocalAddress, (name.back() - '0') * kSlotBytes});
    const bool is_numbered =
        name[0] == '%' && (std::isdigit(name.back()) || starts_with(name, "%SP"));
    if (!is_numbered && name != "_") throw Fault("unknown operand " + name);
    return scopes_.front()[name] = program_.registers++;
  }

  int given(Given value) {
    const auto [found, is_new] = program_.given.emplace(value, program_.registers);
    return program_.registers += is_new, found->second;
  }

  const string text_;
  size_t at_ = 0;
  Program program_;
  std::vector<std::unordered_map<string, int>> scopes_;
  std::map<string, Given> symbols_ = {{"%tid.x", {Given::kThread}},
                                      {"%laneid", {Given::kLane}},
                                      {"%ntid.x", {Given::kThreads}},
                                      {"%ctaid.x", {Given::kBlock}}};
  std::map<string, int> labels_;  // and functions
  std::vector<std::pair<int, string>> jumps_;
};

}  // namespace

std::shared_ptr<const Program> parse(const string& text) {
  return std::make_shared<Program>(Parser(text).parse());
}
unsigned most_threads(const Program& program) { return program.most_threads; }
size_t parameter_bytes(const Program& program) { return program.parameter_bytes; }

}  // namespace ptx
