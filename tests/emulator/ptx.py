"""Translates a kernel's PTX to the C function that runtime.c runs. An instruction that is not known is an error."""

import re
from dataclasses import dataclass

COMPARISONS = {
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "lo": "<",
    "ls": "<=",
    "hi": ">",
    "hs": ">=",
}
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}
SPECIAL = {"%tid.x": "self->index", "%ctaid.x": "self->block->index", "%ntid.x": "threads", "%nctaid.x": "blocks"}
TYPE = re.compile(r"[subf](8|16|32|64)|pred")
GAP = 64  # bytes left between shared arrays, so that an overrun lands on nothing


@dataclass
class Translation:
    source: str
    sites: list[str]  # the instruction behind each traced memory access


def unsigned(kind):
    return kind if kind[0] in "fp" else "u" + kind[1:]


def bits(kind):
    return 8 if kind == "pred" else int(kind[1:])


def split(text):
    return [part.strip() for part in re.findall(r"\{[^}]*\}|[^,\s][^,]*", text)]


class Translator:
    def __init__(self, ptx):
        ptx = re.sub(r"//.*", "", ptx)
        if re.search(r"\.func\b", ptx):
            raise NotImplementedError("a device function was not inlined")
        header, self.body = re.search(r"\.entry[^(]*\((.*?)\)[^{]*\{(.*)\}", ptx, re.S).groups()
        self.symbols = {name.split()[-1]: f"(u64)&arguments[{i}]" for i, name in enumerate(header.split(","))}
        self.registers, self.sites, self.barriers, self.arrays, self.tables, self.shared = {}, [], 0, [], [], 0
        for space, name, size, values in re.findall(
            r"\.(shared|global|const) \.align \d+ \.b8 ([\w$]+)\[(\d+)\](?: = (\{.*?\}))?", ptx
        ):
            if space == "shared":
                self.symbols[name] = str(self.shared)
                self.arrays.append(f"{{{self.shared}, {size}}}")
                self.shared += -(-(int(size) + GAP) // 128) * 128
            else:
                self.symbols[name] = f"(u64)table{len(self.tables)}"
                self.tables.append(f"static _Alignas(16) u8 table{len(self.tables)}[{size}] = {values or '{0}'};")
        for name in re.findall(
            r"\.extern \.shared \.align \d+ \.b8 ([\w$]+)\[\]", ptx
        ):  # its size comes with the launch
            self.symbols[name] = str(self.shared)

    def value(self, operand, kind):
        kind = unsigned(kind) if kind[0] == "b" else kind
        if operand in SPECIAL or operand in self.symbols:
            return f"({kind})({SPECIAL.get(operand) or self.symbols[operand]})"
        if re.fullmatch(r"0[dfDF][0-9a-fA-F]{8,16}", operand):
            return f"((Register){{.u64 = 0x{operand[2:]}ull}}).{kind}"
        if re.fullmatch(r"-?(0x)?[0-9a-fA-F]+U?", operand) and (operand[0].isdigit() or operand[0] == "-"):
            return f"({kind}){operand.rstrip('U')}ull" if kind != "pred" else str(int(operand != "0"))
        if "." in operand:
            raise NotImplementedError(operand)
        return f"r[{self.registers.setdefault(operand, len(self.registers))}].{kind}"

    def address(self, operand, modifiers, size, text):
        base, _, offset = operand.strip("[]").partition("+")
        if "param" in modifiers or "const" in modifiers:
            return f"({self.value(base, 'u64')} + {offset or 0})"
        if "shared" not in modifiers and "global" not in modifiers:
            raise NotImplementedError(f"neither shared nor global: {text}")
        self.sites.append(text)
        space, width = ("shared", "u32") if "shared" in modifiers else ("global", "u64")
        return f"{space}_address(self, {self.value(base, width)} + {offset or 0}, {size}, {len(self.sites) - 1})"

    def barrier(self, scope):
        self.barriers += 1
        return f"{scope}_BARRIER({self.barriers});"

    def memory(self, name, modifiers, kind, args, text):
        data, where = args if name == "ld" else args[::-1]
        items, kind = split(data.strip("{}")), unsigned(kind) if kind[0] == "b" else kind
        lines = [f"{kind} *at = ({kind} *){self.address(where, modifiers, len(items) * bits(kind) // 8, text)};"]
        wide = kind if kind[0] == "f" else kind[0] + "64"  # a narrow load fills its register
        for i, item in enumerate(items):
            lines.append(
                f"{self.value(item, wide)} = at[{i}];" if name == "ld" else f"at[{i}] = {self.value(item, kind)};"
            )
        return " ".join(lines)

    def collective(self, name, modifiers, args):
        """Lanes post their operands, wait for the warp, read their neighbours', and wait again."""
        if name == "shfl" and {"bfly", "idx"} & set(modifiers):
            target, _, valid = args[0].partition("|")
            given = self.value(args[2], "u32")
            source = f"self->index ^ {given}" if "bfly" in modifiers else f"self->index / WARP * WARP + {given} % WARP"
            whole_warp = f"{self.value(args[3], 'u32')} == 31 && {self.value(args[4], 's32')} == -1"
            post = f"if (!({whole_warp})) abort(); POSTED(self->index, 0).u32 = {self.value(args[1], 'u32')};"
            read = f"{self.value(target, 'u32')} = POSTED({source}, 0).u32;"
            read += f"{self.value(valid, 'pred')} = 1;" if valid else ""
        elif modifiers in (["sync", "aligned", shape, "row", "col", *["f64"] * 4] for shape in ("m8n8k4", "m16n8k4")):
            results, a, b, sums = ([self.value(item, "f64") for item in split(arg.strip("{}"))] for arg in args)
            post = " ".join(f"POSTED(self->index, {slot}).f64 = {value};" for slot, value in enumerate(b + a))
            found = ", ".join(f"tensor(self, {at // 2}, {at % 2}, {value})" for at, value in enumerate(sums))
            stores = " ".join(f"{result} = found[{at}];" for at, result in enumerate(results))
            read = f"{{ f64 found[] = {{ {found} }}; {stores} }}"
        else:
            raise NotImplementedError(f"{name}.{'.'.join(modifiers)}")
        return f"{post} {self.barrier('WARP')} {read} {self.barrier('WARP')}"

    def copy(self, modifiers, args, text):
        """cp.async, in the form that says how many bytes to read."""
        if modifiers == ["async", "commit_group"]:
            return "self->groups++;"
        if modifiers == ["async", "wait_group"]:
            return f"finish_copies(self, {args[0]});"
        if modifiers != ["async", "ca", "shared", "global"]:
            raise NotImplementedError(text)
        size, read = int(args[2]), self.value(args[3], "u32")
        target = self.address(args[0], ["shared"], size, f"st.shared.b{8 * size} of {text}")
        source = self.address(args[1], ["global"], size, f"ld.global.b{8 * size} of {text}")
        return f"start_copy(self, {target}, {read} ? {source} : 0, {size}, {read});"

    def move(self, kind, args):
        half = f"u{bits(kind) // 2}"
        if args[0][0] == "{":
            low, high = (self.value(item, half) for item in split(args[0].strip("{}")))
            return f"u64 whole = {self.value(args[1], kind)}; {low} = whole; {high} = whole >> {bits(half)};"
        if args[1][0] == "{":
            low, high = (self.value(item, half) for item in split(args[1].strip("{}")))
            return f"{self.value(args[0], kind)} = {low} | (u64){high} << {bits(half)};"
        return f"{self.value(args[0], kind)} = {self.value(args[1], kind)};"

    def arithmetic(self, name, modifiers, kind, args):
        """The result's type, and its expression."""
        real, size = kind[0] == "f", bits(kind)
        a, b, c = (self.value(arg, kind) for arg in (args[1:] + ["0"] * 2)[:3])
        ua, ub, uc = (self.value(arg, unsigned(kind)) for arg in (args[1:] + ["0"] * 2)[:3])
        f, twice = "f" * (kind == "f32"), kind[0] + str(2 * size)
        if name == "setp":
            test = modifiers[0]
            unordered = f"isunordered({a}, {b})" if real else "0"
            if test in ("nan", "num"):
                return "pred", "!" * (test == "num") + unordered
            ordered = f"({a} {COMPARISONS[test[:2]]} {b})"
            return "pred", f"{ordered} || {unordered}" if test[2:] == "u" else f"{ordered} && !{unordered}"
        if name == "cvt":
            target, rounding = modifiers[-2], ROUNDINGS.get(modifiers[0], "")
            if real and target[0] != "f":
                return target, f"saturated_{target}({rounding}({a}))"
            return target, f"{rounding}({a})"
        if name in ("mul", "mad") and "wide" in modifiers:
            return twice, f"({twice}){a} * {b} + {self.value(args[3], twice) if name == 'mad' else 0}"
        if name == "mul" and "hi" in modifiers:
            return kind, f"({kind[0]}128){a} * {b} >> {size}"
        if name in OPERATORS and not {"rz", "rm", "rp", "cc", "sat"} & set(modifiers):
            return unsigned(kind), f"{ua} {OPERATORS[name]} {ub}"
        count = self.value(args[2], "u32") if len(args) > 2 else None
        if name in ("bfi", "bfe"):
            place, length = (self.value(arg, "u32") for arg in args[-2:])
            mask = f"(((u128)1 << {length}) - 1)"
            if name == "bfi":
                return kind, f"({b} & ~({mask} << {place})) | ({a} & {mask}) << {place}"
            return kind, f"({kind[0]}128)((u128){ua} << (128 - {place} - {length})) >> (128 - {length})"
        return {
            "mad": (unsigned(kind), f"{ua} * {ub} + {uc}"),
            "fma": (kind, f"fma{f}({a}, {b}, {c})"),
            "div": (kind, f"{a} / {b}"),
            "rem": (kind, f"{a} % {b}"),
            "rcp": (kind, f"1 / {a}"),
            "sqrt": (kind, f"sqrt{f}({a})"),
            "rsqrt": (kind, f"1 / sqrt{f}({a})"),
            "ex2": (kind, f"exp2f({a})"),
            "neg": (unsigned(kind), f"-{ua}"),
            "not": (kind, f"{'!' if kind == 'pred' else '~'}{a}"),
            "abs": (kind, f"fabs{f}({a})" if real else f"{a} < 0 ? -{a} : {a}"),
            "min": (kind, f"fmin{f}({a}, {b})" if real else f"{a} < {b} ? {a} : {b}"),
            "max": (kind, f"fmax{f}({a}, {b})" if real else f"{a} > {b} ? {a} : {b}"),
            "copysign": (kind, f"copysign{f}({b}, {a})"),
            "shl": (kind, f"{count} < {size} ? {ua} << {count} : 0"),
            "shr": (kind, f"({'s' if kind[0] == 's' else 'u'}128){a} >> ({count} < {size} ? {count} : {size})"),
            "selp": (kind, f"{self.value(args[-1], 'pred')} ? {a} : {b}"),
            "cvta": (kind, a if "global" in modifiers else None),
        }.get(name, (kind, None))

    def instruction(self, text):
        opcode, _, rest = text.partition(" ")
        name, *modifiers = opcode.split(".")
        args, kind = split(rest), next((m for m in reversed(modifiers) if TYPE.fullmatch(m)), None)
        if name == "bra":
            return f"goto {args[0].replace('$', '')};"
        if name == "ret":
            return "self->state = DONE; return;"
        if name in ("bar", "barrier"):
            return self.barrier("WARP" if "warp" in modifiers else "BLOCK" if name == "bar" else "ROLES")
        if name == "cp":
            return self.copy(modifiers, args, text)
        if name in ("ld", "st"):
            return self.memory(name, modifiers, kind, args, text)
        if name in ("shfl", "mma"):
            return self.collective(name, modifiers, args)
        if name == "mov":
            return self.move(kind, args)
        if name == "atom" and kind in ("u64", "s64"):  # there is none for floating point, on purpose
            where = self.address(args[1], modifiers, 8, text)
            return (
                f"{self.value(args[0], 's64')} = atomic_{modifiers[-2]}((s64 *){where}, {self.value(args[2], 's64')});"
            )
        result, expression = self.arithmetic(name, modifiers, kind, args)
        if expression is None:
            raise NotImplementedError(text)
        return f"{self.value(args[0], result)} = {expression};"

    def translate(self):
        lines, body = [], re.sub(r"(?m)^\s*([\w$]+):", r"\1:;", self.body)
        for statement in body.split(";"):
            text = re.sub(r"^([{}]\s*)+", "", " ".join(statement.split()))
            if text.endswith(":"):
                lines.append(text.replace("$", "") + ";")
            elif text and text[0] != ".":
                guard = re.match(r"@(!?)(\S+) ", text)
                condition = f"if ({guard[1]}{self.value(guard[2], 'pred')}) " if guard else ""
                lines.append(f"{condition}{{ {self.instruction(text[guard.end() if guard else 0 :])} }}")
        tables = ", ".join(f"{{(u64)table{i}, (u64)table{i} + sizeof table{i}}}" for i in range(len(self.tables)))
        resume = " ".join(f"case {n}: goto resume{n};" for n in range(1, self.barriers + 1))
        source = f"""
            #define REGISTERS {len(self.registers)}
            #define SHARED_BYTES {self.shared}
            #define SHARED_ARRAYS {", ".join([*self.arrays, "{0, 0}"])}
            #include "runtime.c"
            {" ".join(self.tables)}
            static int in_table(u64 address) {{
                const u64 spans[][2] = {{ {{0, 0}}, {tables} }};
                for (size_t i = 0; i < sizeof spans / sizeof *spans; i++)
                    if (spans[i][0] <= address && address < spans[i][1]) return 1;
                return 0;
            }}
            static void kernel(Thread *self) {{
                Register *r = self->registers;
                switch (self->resume) {{ {resume} }}
        """
        return Translation(source + "\n".join(lines) + "\n}\n", self.sites)


def translate(ptx):
    return Translator(ptx).translate()
