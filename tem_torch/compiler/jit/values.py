"""The scalars and vectors of the code being written. Python's operators on them write more code."""

import struct
from typing import Any, Protocol

import torch

_TYPE_NAMES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.bool: "i1",
    torch.uint8: "i8",
    torch.int8: "i8",
    torch.int16: "i16",
    torch.int32: "i32",
    torch.int64: "i64",
}
DTYPES = frozenset(_TYPE_NAMES)
# The instruction for floats, and for integers. Floats compare as in torch: NaN is only unequal.
_BINARY = {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", None),
    "and": (None, "and"),
    "or": (None, "or"),
    "xor": (None, "xor"),
    "lshift": (None, "shl"),
    "rshift": (None, "ashr"),
    # These two are for integers that are not negative.
    "floordiv": (None, "udiv"),
    "mod": (None, "urem"),
}
_COMPARISONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}


class Writer(Protocol):
    def compute(self, text: str, dtype: torch.dtype, lanes: int, *needs: Any) -> "Value": ...

    def declare(self, declaration: str) -> None: ...


def type_name(dtype: torch.dtype, lanes: int = 0) -> str:
    return f"<{lanes} x {_TYPE_NAMES[dtype]}>" if lanes else _TYPE_NAMES[dtype]


def mangled(dtype: torch.dtype, lanes: int) -> str:
    """The suffix that picks one form of an intrinsic."""
    bits = 1 if dtype == torch.bool else 8 * dtype.itemsize
    return f"{f'v{lanes}' if lanes else ''}{'f' if dtype.is_floating_point else 'i'}{bits}"


def literal(number: float, dtype: torch.dtype) -> str:
    if dtype == torch.bool:
        return "true" if number else "false"
    if not dtype.is_floating_point:
        half = 2 ** (8 * dtype.itemsize - 1)
        return str((int(number) + half) % (2 * half) - half)
    if dtype == torch.float32:
        try:
            (number,) = struct.unpack("f", struct.pack("f", number))
        except OverflowError:
            number *= float("inf")
    return "0x" + struct.pack(">d", number).hex()


class Value:
    """A scalar if `lanes` is 0. A scalar that meets a vector is the same in each of its lanes.

    `depth` is that of the outermost scope in which it can be used; constants have −1.
    """

    __slots__ = ("code", "depth", "dtype", "lanes", "name")

    def __init__(self, code: Writer, name: str, dtype: torch.dtype, lanes: int, depth: int) -> None:
        self.code, self.name, self.dtype, self.lanes, self.depth = code, name, dtype, lanes, depth

    @property
    def type(self) -> str:
        return type_name(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Operand") -> "Value":
        """A Python number as a constant of this dtype."""
        if isinstance(other, Value):
            return other
        return Value(self.code, literal(other, self.dtype), self.dtype, 0, -1)

    def spread(self, lanes: int) -> "Value":
        if self.lanes == lanes:
            return self
        if self.depth < 0:
            return Value(self.code, f"splat ({self})", self.dtype, lanes, -1)
        one = f"insertelement {type_name(self.dtype, 1)} poison, {self}, i32 0"
        return self.code.compute(one, self.dtype, 1, self).shuffled([0] * lanes)

    def shuffled(self, order: list[int], other: "Value | None" = None) -> "Value":
        """The lanes in `order`, where those of `other` are numbered after these."""
        mask = (
            f"<{', '.join(f'i32 {lane}' for lane in order)}>" if any(order) else "zeroinitializer"
        )
        text = f"shufflevector {self}, {other or self}, <{len(order)} x i32> {mask}"
        return self.code.compute(text, self.dtype, len(order), self, other or self)

    def first_lane(self) -> "Value":
        return self.code.compute(f"extractelement {self}, i32 0", self.dtype, 0, self)

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        if dtype == torch.bool:
            return self.ne(0)
        unsigned, wider = (
            self.dtype in (torch.bool, torch.uint8),
            dtype.itemsize - self.dtype.itemsize,
        )
        if self.dtype.is_floating_point and not dtype.is_floating_point:
            # A plain conversion leaves NaN undefined, which LLVM may take for an impossible case.
            forms = (mangled(each, self.lanes) for each in (torch.int64, self.dtype))
            name = f"llvm.fptosi.sat.{'.'.join(forms)}"
            return call(name, torch.int64, self).to(dtype)
        if self.dtype.is_floating_point:
            return self.converted("fpext" if wider > 0 else "fptrunc", dtype)
        if dtype.is_floating_point:
            return self.converted("uitofp" if unsigned else "sitofp", dtype)
        if wider > 0 or self.dtype == torch.bool:
            return self.converted("zext" if unsigned else "sext", dtype)
        return self.converted("trunc" if wider else "bitcast", dtype)

    def converted(self, instruction: str, dtype: torch.dtype) -> "Value":
        text = f"{instruction} {self} to {type_name(dtype, self.lanes)}"
        return self.code.compute(text, dtype, self.lanes, self)

    def binary(self, operation: str, other: "Operand") -> "Value":
        a, b = aligned(self, other)
        instruction = _BINARY[operation][not a.dtype.is_floating_point]
        return a.code.compute(f"{instruction} {a}, {b.name}", a.dtype, a.lanes, a, b)

    def compare(self, relation: str, other: "Operand") -> "Value":
        a, b = aligned(self, other)
        if a.dtype.is_floating_point:
            instruction = f"fcmp {_COMPARISONS[relation]}"
        else:
            sign = "u" if a.dtype in (torch.bool, torch.uint8) else "s"
            instruction = f"icmp {'' if relation in ('eq', 'ne') else sign}{relation}"
        return a.code.compute(f"{instruction} {a}, {b.name}", torch.bool, a.lanes, a, b)

    def eq(self, other: "Operand") -> "Value":
        return self.compare("eq", other)

    def ne(self, other: "Operand") -> "Value":
        return self.compare("ne", other)

    def __lt__(self, other: "Operand") -> "Value":
        return self.compare("lt", other)

    def __le__(self, other: "Operand") -> "Value":
        return self.compare("le", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self.compare("gt", other)

    def __ge__(self, other: "Operand") -> "Value":
        return self.compare("ge", other)

    def __add__(self, other: "Operand") -> "Value":
        return self.binary("add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.binary("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Value":
        return self.binary("mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.binary("truediv", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __and__(self, other: "Operand") -> "Value":
        return self.binary("and", other)

    def __or__(self, other: "Operand") -> "Value":
        return self.binary("or", other)

    def __xor__(self, other: "Operand") -> "Value":
        return self.binary("xor", other)

    def __lshift__(self, other: "Operand") -> "Value":
        return self.binary("lshift", other)

    def __rshift__(self, other: "Operand") -> "Value":
        return self.binary("rshift", other)

    __radd__, __rmul__ = __add__, __mul__

    def __invert__(self) -> "Value":
        return self ^ -1

    def __neg__(self) -> "Value":
        if not self.dtype.is_floating_point:
            return 0 - self
        return self.code.compute(f"fneg {self}", self.dtype, self.lanes, self)

    def __abs__(self) -> "Value":
        if self.dtype.is_floating_point:
            return intrinsic("fabs", self)
        return select(self < 0, -self, self)

    def any(self) -> "Value":
        """Whether a bool is true in any lane."""
        if not self.lanes:
            return self
        name = f"llvm.vector.reduce.or.{mangled(torch.bool, self.lanes)}"
        self.code.declare(f"declare i1 @{name}({self.type})")
        return self.code.compute(f"call i1 @{name}({self})", torch.bool, 0, self)


Operand = Value | float


def aligned(*operands: Operand) -> list[Value]:
    """With as many lanes each. Numbers take the dtype of the first value."""
    first = next(each for each in operands if isinstance(each, Value))
    values = [first.like(each) for each in operands]
    lanes = max(value.lanes for value in values)
    return [value.spread(lanes) for value in values]


def select(condition: Value, if_true: Operand, if_false: Operand) -> Value:
    a, b, condition = aligned(if_true, if_false, condition)
    return a.code.compute(f"select {condition}, {a}, {b}", a.dtype, a.lanes, condition, a, b)


def call(name: str, dtype: torch.dtype, *operands: Value) -> Value:
    """Of an intrinsic, with a result in each lane of its operands."""
    first = operands[0]
    head = f"{type_name(dtype, first.lanes)} @{name}"
    first.code.declare(f"declare {head}({', '.join(each.type for each in operands)})")
    text = f"call {head}({', '.join(map(str, operands))})"
    return first.code.compute(text, dtype, first.lanes, *operands)


def intrinsic(name: str, *operands: Operand) -> Value:
    values = aligned(*operands)
    dtype = values[0].dtype
    return call(f"llvm.{name}.{mangled(dtype, values[0].lanes)}", dtype, *values)


def multiply_add(a: Operand, b: Operand, c: Operand) -> Value:
    """`a·b + c`, in one rounding where the processor can. Nothing else is ever fused."""
    return intrinsic("fmuladd", a, b, c)
