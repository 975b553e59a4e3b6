"""One PTX instruction as a C statement."""

import re

TYPES = {"pred", "f32", "f64", *(f"{kind}{bits}" for kind in "sub" for bits in (8, 16, 32, 64))}
# Modifiers that are either handled below or do not change a result that is computed exactly, in one thread.
_KNOWN = {"rn", "rm", "rzi", "rmi", "rpi", "rni", "ftz", "sat", "approx", "full", "lo", "hi", "wide"}
_KNOWN |= {"global", "shared", "local", "const", "param", "to", "nc", "volatile", "v2", "v4", "add", "max"}
_KNOWN |= {"uni", "sync", "warp", "up", "down", "bfly", "idx"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_BINARY = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_ROUNDINGS = {"rzi": "trunc", "rmi": "floor", "rpi": "ceil", "rni": "rint"}
_SPECIAL = {"%laneid": "(thread & 31)", "WARP_SZ": "32"}


def c_type(kind):
    return "u" + kind[1:] if kind[0] == "b" else kind


def bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


class Instruction:
    """`scope` knows the kernel's registers and numbers its barriers."""

    def __init__(self, text, scope):
        guard, name, operands = re.fullmatch(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", text, re.DOTALL).groups()
        self.text, self.scope, self.guard = text, scope, guard
        self.opcode, *modifiers = name.split(".")
        self.types = [m for m in modifiers if m in TYPES]
        self.modifiers = [m for m in modifiers if m not in TYPES]
        self.type = self.types[-1] if self.types else "b32"
        self.operands = re.findall(r"\{[^}]*\}|\[[^]]*\]|[^,\s]+", operands)

    def unsupported(self):
        return NotImplementedError(f"the emulated device cannot run the PTX instruction {self.text!r}")

    def to_c(self):
        special = self.modifiers[:1] if self.opcode == "setp" else []
        handler = getattr(self, "op_" + self.opcode, self.binary if self.opcode in _BINARY else None)
        rounds_down = "rm" in self.modifiers and (self.opcode not in ("add", "fma") or self.type != "f32")
        if handler is None or rounds_down or set(self.modifiers) - _KNOWN - set(special):
            raise self.unsupported()
        code = handler()
        return f"if ({self.read(self.guard, 'pred')}) {{ {code} }}" if self.guard else code

    # Operands

    def read(self, operand, kind=None):
        kind, operand = c_type(kind or self.type), operand.strip()
        if operand[0] == "!":
            return f"!{self.read(operand[1:], kind)}"
        held = self.scope.registers.get(operand)
        if held:
            value = self.scope.name(operand)
        elif re.fullmatch("0[fd][0-9A-F]+", operand):
            value, held = f"0x{operand[2:]}ULL", "u64"
        elif re.fullmatch(r"%n?(tid|ctaid)\.[xyz]", operand) or operand in _SPECIAL:
            value, held = _SPECIAL.get(operand, operand[1:]), "u32"
        elif re.fullmatch(r"-?(\d+|0x[0-9A-Fa-f]+)U?", operand):
            value, held = f"{operand.rstrip('U')}ULL", "u64"
        elif operand in self.scope.symbols:
            value, held = self.scope.symbols[operand], "u64"
        else:
            raise self.unsupported()
        if held != kind:
            value = f"bits_{held}({value})" if held[0] == "f" else value
            value = f"as_{kind}({value})" if kind[0] == "f" else f"({kind})({value})"
        return f"flush({value})" if kind == "f32" and "ftz" in self.modifiers else value

    def write(self, operand, value, kind=None):
        kind, operand = c_type(kind or self.type), operand.strip()
        if operand == "_":
            return ""
        held, value = self.scope.registers[operand], f"({kind})({value})"
        if "sat" in self.modifiers:
            if kind[0] != "f":
                raise self.unsupported()
            value = f"({{ {kind} x = {value}; ({kind})SATURATE(x); }})"
        if kind == "f32" and "ftz" in self.modifiers:
            value = f"flush({value})"
        if held != kind:
            value = f"bits_{kind}({value})" if kind[0] == "f" else value
            value = f"as_{held}({value})" if held[0] == "f" else value
        return f"{self.scope.name(operand)} = {value};"

    def sources(self, kind=None):
        return [self.read(operand, kind) for operand in self.operands[1:]]

    def result(self, value, kind=None):
        return self.write(self.operands[0], value, kind)

    def builtin(self, name, *arguments):
        return f"__builtin_{name}{'f' * (self.type == 'f32')}({', '.join(arguments)})"

    @property
    def is_float(self):
        return self.type[0] == "f"

    # Memory

    def pointer(self, operand, count=1):
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{self.read(base, 'u64')} + {offset or 0}"
        if "shared" in self.modifiers:
            address = f"(u64)shared + (u32)({address})"
        size = 1 if "param" in self.modifiers else bits(self.type) // 8 * count
        return f"{c_type(self.type)}* p = aligned({address}, {size});"

    def op_ld(self):
        targets = self.operands[0].strip("{}").split(",")
        loads = "".join(self.write(target, f"p[{i}]") for i, target in enumerate(targets))
        return f"{{ {self.pointer(self.operands[1], len(targets))} {loads} }}"

    def op_st(self):
        values = self.operands[1].strip("{}").split(",")
        if {"local", "param"} & set(self.modifiers):
            stores = "".join(f"p[{i}] = {self.read(value)};" for i, value in enumerate(values))
        else:
            stores = "".join(f"STORE(p + {i}, {self.read(value)}, thread);" for i, value in enumerate(values))
        return f"{{ {self.pointer(self.operands[0], len(values))} {stores} }}"

    def op_atom(self):
        if not {"add", "max"} & set(self.modifiers) or self.is_float:
            raise self.unsupported()  # a sum of floats would depend on the order of the threads
        value = self.read(self.operands[2])
        new = f"old + {value}" if "add" in self.modifiers else f"MAXIMUM(old, {value})"
        old = f"{c_type(self.type)} old = *p; *p = {new};"
        return f"{{ {self.pointer(self.operands[1])} {old} {self.result('old')} }}"

    def op_cvta(self):
        shift = ("- (u64)shared" if "to" in self.modifiers else "+ (u64)shared") * ("shared" in self.modifiers)
        return self.result(f"{self.sources()[0]} {shift}")

    def op_mov(self):
        target, source = self.operands
        parts = (target if "{" in target else source).strip("{}").split(",")
        if len(parts) == 1:
            return self.result(self.read(source))
        size = bits(self.type) // len(parts)
        if "{" in target:
            return "".join(self.write(p, f"{self.read(source)} >> {i * size}", f"u{size}") for i, p in enumerate(parts))
        return self.result(" | ".join(f"(u64){self.read(p, f'u{size}')} << {i * size}" for i, p in enumerate(parts)))

    # Control

    def op_bra(self):
        return f"goto {self.operands[0]};"

    def op_ret(self):
        return "return DONE;"

    def op_bar(self):
        if "sync" not in self.modifiers:
            raise self.unsupported()
        return self.scope.barrier("AT_WARP_BARRIER" if "warp" in self.modifiers else "AT_BLOCK_BARRIER")

    def op_shfl(self):
        value, delta, control, _ = self.sources()
        target, _, valid = self.operands[0].partition("|")
        lane, test = {
            "up": ("own - delta", "other >= last"),
            "down": ("own + delta", "other <= last"),
            "bfly": ("own ^ delta", "other <= last"),
            "idx": ("(own & segment) | (delta & ~segment)", "other <= last"),
        }[self.modifiers[1]]
        return (
            f"exchange[thread] = {value}; {self.scope.barrier('AT_WARP_BARRIER')}"
            f"{{ int own = thread & 31, delta = {delta} & 31, segment = {control} >> 8 & 31;"
            f"int last = (own & segment) | ({control} & 31 & ~segment), other = {lane}, valid = {test};"
            f"{self.write(target, 'exchange[valid ? thread - own + other : thread]')}"
            f"{self.write(valid or '_', 'valid', 'pred')} }} {self.scope.barrier('AT_WARP_BARRIER')}"
        )

    # Arithmetic

    def binary(self):
        a, b = self.sources()
        return self.result(f"sum_down({a}, {b})" if "rm" in self.modifiers else f"{a} {_BINARY[self.opcode]} {b}")

    def op_mul(self):
        if self.is_float:
            return self.binary()
        size, signed = bits(self.type), self.type[0] == "s"
        kind = f"{self.type[0]}{2 * size}" if "wide" in self.modifiers else self.type
        wide = "u64" if size < 64 or "hi" not in self.modifiers else "unsigned " * (not signed) + "__int128"
        value = f"({wide}){self.read(self.operands[1])} * ({wide}){self.read(self.operands[2])}"
        value = f"(({value}) >> {size})" if "hi" in self.modifiers else value
        return self.result(f"{value} + {self.read(self.operands[3], kind)}" if self.opcode == "mad" else value, kind)

    def op_mad(self):
        return self.op_fma() if self.is_float else self.op_mul()

    def op_fma(self):
        a, b, c = self.sources()
        return self.result(f"sum_down((f64){a} * {b}, {c})" if "rm" in self.modifiers else self.builtin("fma", a, b, c))

    def op_div(self):
        a, b = self.sources()
        return self.result(f"{a} / {b}" if self.is_float else f"{b} ? {a} / {b} : -1")

    def op_rem(self):
        a, b = self.sources()
        return self.result(f"{b} ? {a} % {b} : -1")

    def op_min(self):
        return self.result(f"MINIMUM({', '.join(self.sources())})")

    def op_max(self):
        return self.result(f"MAXIMUM({', '.join(self.sources())})")

    def op_neg(self):
        return self.result(f"-{self.sources()[0]}")

    def op_not(self):
        return self.result(f"{'!' if self.type == 'pred' else '~'}{self.sources()[0]}")

    def op_abs(self):
        (a,) = self.sources()
        return self.result(self.builtin("fabs", a) if self.is_float else f"{a} < 0 ? -{a} : {a}")

    def op_copysign(self):
        return self.result(self.builtin("copysign", *self.sources()[::-1]))

    def op_sqrt(self):
        return self.result(self.builtin("sqrt", *self.sources()))

    def op_rsqrt(self):
        return self.result(f"1 / {self.builtin('sqrt', *self.sources())}")

    def op_rcp(self):
        return self.result(f"1 / {self.sources()[0]}")

    def op_ex2(self):
        return self.result(self.builtin("exp2", *self.sources()))

    def op_cos(self):
        return self.result(self.builtin("cos", *self.sources()))

    def op_shl(self):
        shift = self.read(self.operands[2], "u32")
        return self.result(f"{shift} < {bits(self.type)} ? (u64){self.read(self.operands[1])} << {shift} : 0")

    def op_shr(self):
        value, shift = self.read(self.operands[1]), self.read(self.operands[2], "u32")
        return self.result(f"{shift} < {bits(self.type)} ? {value} >> {shift} : {value} < 0 ? -1 : 0")

    def op_bfi(self):
        start, length = (self.read(operand, "u8") for operand in self.operands[3:])
        field, mask = (f"(u64){self.read(self.operands[1])} << {start}", f"(((1ULL << {length}) - 1) << {start})")
        return self.result(f"({self.read(self.operands[2])} & ~{mask}) | ({field} & {mask})")

    def op_bfe(self):
        if self.type[0] == "s":
            raise self.unsupported()
        start, length = (self.read(operand, "u8") for operand in self.operands[2:])
        return self.result(f"{self.read(self.operands[1])} >> {start} & ((1ULL << {length}) - 1)")

    def op_popc(self):
        return self.result(f"__builtin_popcountll({self.sources()[0]})", "u32")

    def op_clz(self):
        (a,), size = self.sources(), bits(self.type)
        return self.result(f"{a} ? __builtin_clzll({a}) - {64 - size} : {size}", "u32")

    def op_selp(self):
        a, b = self.read(self.operands[1]), self.read(self.operands[2])
        return self.result(f"{self.read(self.operands[3], 'pred')} ? {a} : {b}")

    def op_setp(self):
        if len(self.operands) != 3 or "|" in self.operands[0]:
            raise self.unsupported()
        (a, b), test = self.sources(), self.modifiers[0]
        unordered = f"__builtin_isunordered({a}, {b})"
        if test in ("nan", "num"):
            return self.result(f"{'!' * (test == 'num')}{unordered}", "pred")
        if test[:2] not in _COMPARISONS:
            raise self.unsupported()
        value = f"{a} {_COMPARISONS[test[:2]]} {b}"
        if self.is_float:
            value = f"{unordered} || {value}" if test[2:] == "u" else f"!{unordered} && {value}"
        return self.result(value, "pred")

    def op_cvt(self):
        (value,), target = self.sources(), self.types[0]
        for rounding in _ROUNDINGS.keys() & self.modifiers:
            value = self.builtin(_ROUNDINGS[rounding], value)
        if self.is_float and target[0] != "f":
            size = bits(target) - (target[0] == "s")
            low = f"(-{2**size - 1}LL - 1)" if target[0] == "s" else "0"
            value = f"TO_INTEGER({target}, {value}, {low}, {2**size - 1}ULL)"
        return self.result(value, target)
