"""A PTX module as C: one function per kernel, which runs one thread."""

import re
from dataclasses import dataclass, field

from tests.emulator.instructions import Instruction, bits, c_type

_VARIABLE = r"\.(global|const|shared|local) \.align (\d+) \.(\w+)\s+([^\s\[;=]+)(?:\[(\d*)\])?(?: = ([^;]*))?;"
_PARAMETER = r"\.param (?:\.align \d+ )?\.\w+ (?:\.ptr (?:\.global )?\.align \d+ )?([\w$]+)"


@dataclass
class Scope:
    """A kernel's names. If it synchronises, its registers live in a struct, so that it can resume."""

    symbols: dict
    resumable: bool
    registers: dict = field(default_factory=dict)
    barriers: int = 0

    def name(self, register):
        return "s->" * self.resumable + register.replace("%", "r_")

    def barrier(self, kind):
        self.barriers += 1
        return f"s->resume = {self.barriers}; return {kind}; resume_{self.barriers}:;"


@dataclass
class Module:
    source: str
    max_threads: dict
    shared_bytes: int
    argument_sizes: dict


def _kernel(name, parameters, body, symbols):
    symbols = symbols | {p: f"(u64)arguments[{i}]" for i, p in enumerate(re.findall(_PARAMETER, parameters))}
    scope, fields = Scope(symbols, resumable=bool(re.search(r"\b(bar|shfl)\.", body))), []
    for space, alignment, kind, variable, count, _ in re.findall(_VARIABLE, body):
        if space == "local":
            fields.append(f"u8 {variable}[{int(count or 1) * bits(kind) // 8}] __attribute__((aligned({alignment})));")
            symbols[variable] = f"(u64){scope.name(variable)}"
    body = re.sub(rf"{_VARIABLE}|\.pragma[^;]*;", "", body)

    code = []
    # Braces around a block matter only to the scope of its registers, which are declared anew each time.
    for statement in re.split(
        r";|(?<=:)\s", re.sub(r"(?m)^\s*\{(?![^\n]*\})|^\s*\{(?=\s*\.reg)|(?<=;)\s*\}", "", body)
    ):
        statement = statement.strip()
        if statement.endswith(":"):
            code.append(statement + ";")
        elif declared := re.fullmatch(r"\.reg\s*\.(\w+)\s+([^<]+)(?:<(\d+)>)?", statement):
            kind, names, count = declared.groups()
            for register in [f"{names}{i}" for i in range(int(count))] if count else names.split(","):
                scope.registers.setdefault(register.strip(), c_type(kind))
        elif statement:
            code.append(Instruction(statement, scope).to_c())

    fields += [f"{kind} {register.replace('%', 'r_')};" for register, kind in scope.registers.items()]
    variables, states = "\n".join(fields), "0, 0"
    before, start = "", variables
    if scope.resumable:
        cases = "".join(f"case {n}: goto resume_{n};" for n in range(1, scope.barriers + 1))
        before = f"static struct {name}_state {{ int resume; {variables} }} {name}_states[1024];"
        start = f"struct {name}_state* s = state; switch (s->resume) {{ {cases} }}"
        states = f"{name}_states, sizeof *{name}_states"
    lines = "\n".join(code)
    return (
        f"{before}\nstatic int {name}_thread(void** arguments, Index tid, u32 thread, void* state) {{\n"
        f"{start}\n{lines}\nreturn DONE;\n}}\n"
        f"int launch_{name}(u32* shape, void** arguments) {{\n"
        f"return run_grid({name}_thread, shape, arguments, {states}); }}"
    )


def translate(ptx):
    ptx = re.sub(r"//.*", "", ptx)
    if re.search(r"\.func\b|\.extern \.shared", ptx):
        raise NotImplementedError("the emulated device runs neither device function calls nor dynamic shared memory")
    parts, symbols, shared, max_threads, sizes = ['#include "runtime.h"'], {}, 0, {}, {}
    for space, alignment, kind, name, count, values in re.findall(_VARIABLE, ptx):
        if space == "shared":
            symbols[name] = str(shared)
            shared += -(-int(count or 1) * bits(kind) // 128) * 16
        elif space != "local":
            storage = f"static {c_type(kind)} {name}[{count or 1}] __attribute__((aligned({alignment})))"
            parts.append(f"{storage} = {{{values.strip('{}') or 0}}};")
            symbols[name] = f"(u64){name}"
    for name, parameters, limits, body in re.findall(r"\.entry (\w+)\((.*?)\)([^{]*)\{(.*?)\n\}\s*?\n", ptx, re.DOTALL):
        parts.append(_kernel(name, parameters, body, symbols))
        max_threads[name] = int((re.findall(r"\.maxntid (\d+)", limits) or [1024])[0])
        declared = re.findall(r"\.param (?:\.align \d+ )?\.(\w+) [^,\[]*(?:\[(\d+)\])?", parameters)
        sizes[name] = [bits(kind) // 8 * int(count or 1) for kind, count in declared]
    return Module("\n".join(parts), max_threads, shared, sizes)
