"""Write LLVM's text with Python's operators, so that generated loops read like plain ones."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

F64 = "double"
F32 = "float"
INT = "i64"
BIT = "i1"
POINTER = "ptr"
_SUFFIXES = {F64: "f64", F32: "f32", INT: "i64", BIT: "i1"}


def type_of(kind: str, width: int) -> str:
    return f"<{width} x {kind}>" if width else kind


def _arithmetic(
    real: str, whole: str, reflected: bool = False
) -> Callable[[Register, Any], Register]:
    def apply(self: Register, other: Any) -> Register:
        a, b = (self.like(other), self) if reflected else (self, self.like(other))
        return self.code.value(f"{real if self.is_real else whole} {a}, {b.name}", *self.form)

    return apply


def _comparison(real: str, whole: str) -> Callable[[Register, Any], Register]:
    def apply(self: Register, other: Any) -> Register:
        sign = "" if whole in ("eq", "ne") else "u" if self.kind == BIT else "s"
        test = f"fcmp {real}" if self.is_real else f"icmp {sign}{whole}"
        return self.code.value(f"{test} {self}, {self.like(other).name}", BIT, self.width)

    return apply


class Register:
    """A number of some `kind` in a function, or a vector of `width` of them."""

    __slots__ = ("code", "form", "is_real", "kind", "name", "width")

    def __init__(self, code: Function, name: str, kind: str, width: int = 0) -> None:
        self.code = code
        self.name = name
        self.kind = kind
        self.width = width
        self.form = (kind, width)
        self.is_real = kind in (F64, F32)

    def __str__(self) -> str:
        return f"{type_of(self.kind, self.width)} {self.name}"

    __add__ = _arithmetic("fadd", "add")
    __radd__ = _arithmetic("fadd", "add", True)
    __sub__ = _arithmetic("fsub", "sub")
    __rsub__ = _arithmetic("fsub", "sub", True)
    __mul__ = _arithmetic("fmul", "mul")
    __rmul__ = _arithmetic("fmul", "mul", True)
    __truediv__ = _arithmetic("fdiv", "sdiv")
    __rtruediv__ = _arithmetic("fdiv", "sdiv", True)
    __and__, __or__, __xor__ = (_arithmetic(name, name) for name in ("and", "or", "xor"))
    __lt__ = _comparison("olt", "lt")
    __le__ = _comparison("ole", "le")
    __gt__ = _comparison("ogt", "gt")
    __ge__ = _comparison("oge", "ge")
    equals = _comparison("oeq", "eq")
    differs = _comparison("une", "ne")

    def __neg__(self) -> Register:
        return self.code.value(f"fneg {self}", *self.form) if self.is_real else 0 - self

    def __invert__(self) -> Register:
        return self ^ True

    def like(self, other: Any) -> Register:
        """A Python number as a constant of this type. A `Register` stays as it is."""
        return other if isinstance(other, Register) else self.code.constant(other, *self.form)

    def select(self, yes: Any, no: Any) -> Register:
        typed = yes if isinstance(yes, Register) else no
        return self.code.value(f"select {self}, {typed.like(yes)}, {typed.like(no)}", *typed.form)

    def convert(self, instruction: str, kind: str) -> Register:
        text = f"{instruction} {self} to {type_of(kind, self.width)}"
        return self.code.value(text, kind, self.width)

    def intrinsic(self, name: str, *others: Any) -> Register:
        """LLVM's function `name`, whose operands and result all have this type."""
        suffix = f"v{self.width}" * bool(self.width) + _SUFFIXES[self.kind]
        return self.code.call(f"llvm.{name}.{suffix}", self.form, self, *map(self.like, others))

    def any(self) -> Register:
        return self.code.call(f"llvm.vector.reduce.or.v{self.width}i1", (BIT, 0), self)

    def lane(self, index: int) -> Register:
        return self.code.value(f"extractelement {self}, i32 {index}", self.kind)

    def shuffle(self, lanes: Sequence[int], other: Register | None = None) -> Register:
        """A vector of these lanes. Those of `other` are counted after its own."""
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        second = other or f"{type_of(*self.form)} poison"
        return self.code.value(f"shufflevector {self}, {second}, {mask}", self.kind, len(lanes))

    def splat(self, width: int) -> Register:
        return self.code.vector([self]).shuffle([0] * width)


class Array(NamedTuple):
    """Memory that holds numbers of one `kind`, or vectors of them."""

    pointer: Register
    kind: str
    width: int = 0

    def at(self, index: Register | int) -> Array:
        """The same from this index on."""
        if isinstance(index, int) and not index:
            return self
        code = self.pointer.code
        element = type_of(self._stored, self.width)
        text = f"getelementptr inbounds {element}, {self.pointer}, {code.number(index)}"
        return Array(code.value(text, POINTER), self.kind, self.width)

    def of(self, kind: str, width: int = 0) -> Array:
        return Array(self.pointer, kind, width)

    def read(self, index: Register | int) -> Register:
        text = f"load {type_of(self._stored, self.width)}, {self._address(index)}"
        value = self.pointer.code.value(text, self._stored, self.width)
        return value < 0 if self.kind == BIT else value

    def vector(self, index: Register | int, width: int) -> Register:
        """`read`, where a plain number fills all lanes."""
        if self.width:
            return self.read(index)
        return self.read(index).splat(width)

    def write(self, index: Register | int, value: Any) -> None:
        code = self.pointer.code
        if not isinstance(value, Register):
            value = code.constant(value, self.kind, self.width)
        value = value.convert("sext", INT) if self.kind == BIT else value
        code.lines.append(f"store {value}, {self._address(index)}")

    @property
    def _stored(self) -> str:
        """In memory, a bit fills an integer."""
        return INT if self.kind == BIT else self.kind

    def _address(self, index: Register | int) -> str:
        return f"{self.at(index).pointer}, align 1"  # It assumes no alignment.


class Routine(NamedTuple):
    """A function that is compiled once, and that others call. `write` adds it to a module."""

    write: Callable[..., None]  # (module, name, *parameters)
    parameters: tuple[Any, ...]

    @property
    def name(self) -> str:
        return ".".join(map(str, ("torch_fbsde", self.write.__name__, *self.parameters)))

    def module(self) -> Module:
        self.write(module := Module(), self.name, *self.parameters)
        return module


class Module:
    """Functions that are compiled together, and the `routines` that they call."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}
        self.declarations: dict[str, str] = {}
        self.routines: set[Routine] = set()

    def function(self, name: str, *kinds: str | tuple[str, int]) -> Function:
        """A new one. Each argument has a kind, or a kind and a width."""
        forms = [(kind, 0) if isinstance(kind, str) else kind for kind in kinds]
        self.functions[name] = function = Function(self, name, forms)
        return function

    def __str__(self) -> str:
        foreign = (text for name, text in self.declarations.items() if name not in self.functions)
        return "\n".join([*foreign, *map(str, self.functions.values())])


class Function:
    """The code of one function, to which operations on its values are appended."""

    def __init__(self, module: Module, name: str, forms: list[tuple[str, int]]) -> None:
        self.module = module
        self.name = name
        self.lines = ["b0:"]
        self.arguments = [Register(self, f"%a{k}", *form) for k, form in enumerate(forms)]
        self._block = "b0"
        self._names = 0
        self._result = "void"

    def __str__(self) -> str:
        head = f"define {self._result} @{self.name}({', '.join(map(str, self.arguments))})"
        return "\n".join([head + " nounwind {", *self.lines, "}"])

    def _name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def value(self, instruction: str, kind: str, width: int = 0) -> Register:
        name = self._name("%v")
        self.lines.append(f"{name} = {instruction}")
        return Register(self, name, kind, width)

    def constant(self, number: float, kind: str, width: int = 0) -> Register:
        if kind == F32:  # LLVM wants the digits of the double that equals the float.
            (number,) = struct.unpack("f", struct.pack("f", number))
        text = f"0x{struct.pack('>d', number).hex()}" if kind in (F64, F32) else str(int(number))
        return Register(self, f"splat ({kind} {text})" if width else text, kind, width)

    def number(self, index: Register | int) -> Register:
        return index if isinstance(index, Register) else Register(self, str(index), INT)

    def vector(self, lanes: Sequence[Register]) -> Register:
        vector = Register(self, "poison", lanes[0].kind, len(lanes))
        for k, lane in enumerate(lanes):
            vector = self.value(f"insertelement {vector}, {lane}, i32 {k}", *vector.form)
        return vector

    def on_stack(self, words: Sequence[Register]) -> Array:
        memory = Array(self.value(f"alloca i64, i64 {len(words)}", POINTER), INT)
        for k, word in enumerate(words):
            memory.write(k, word)
        return memory

    def address(self, function: Function) -> Register:
        return Register(self, f"@{function.name}", POINTER)

    def call(
        self, callee: str | Routine | Register, form: tuple[str, int], *given: Any
    ) -> Register:
        """Call by name or by address. The result has the kind and the width in `form`."""
        arguments = [self.number(each) for each in given]
        result = type_of(*form)
        if isinstance(callee, Routine):
            self.module.routines.add(callee)
            callee = callee.name
        if isinstance(callee, str):
            types = ", ".join(type_of(*each.form) for each in arguments)
            self.module.declarations[callee] = f"declare {result} @{callee}({types})"
        name = f"@{callee}" if isinstance(callee, str) else callee.name
        text = f"call {result} {name}({', '.join(map(str, arguments))})"
        if result != "void":
            return self.value(text, *form)
        self.lines.append(text)
        return Register(self, "poison", result)

    def run(self, callee: str | Routine | Register, *given: Any) -> None:
        """Call a function that returns nothing."""
        self.call(callee, ("void", 0), *given)

    def finish(self, result: Register | None = None) -> None:
        self._result = type_of(*result.form) if result else "void"
        self.lines.append(f"ret {result or 'void'}")

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    @contextlib.contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        inside = self._name("b")
        after = self._name("b")
        self.lines.append(f"br {condition}, label %{inside}, label %{after}")
        self._begin(inside)
        yield
        self.lines.append(f"br label %{after}")
        self._begin(after)

    @contextlib.contextmanager
    def repeat(self, carried: list[Register]) -> Iterator[Callable[[Register], None]]:
        """A loop, which ends when what it yields is called with a false condition.

        Its body reads and replaces the values in `carried`, which are left as they were at the end.
        """
        before = self._block
        first = carried.copy()
        head = self._name("b")
        after = self._name("b")
        self.lines.append(f"br label %{head}")
        self._begin(head)
        position = len(self.lines)
        final = list[Register]()
        carried[:] = merged = [self.value("", *each.form) for each in first]

        def go_on(condition: Register) -> None:
            final[:] = carried
            rest = self._name("b")
            self.lines.append(f"br {condition}, label %{rest}, label %{after}")
            self._begin(rest)

        yield go_on
        for k, (phi, entering, again) in enumerate(zip(merged, first, carried, strict=True)):
            sources = f"[{entering.name}, %{before}], [{again.name}, %{self._block}]"
            self.lines[position + k] += f"phi {type_of(*phi.form)} {sources}"
        self.lines.append(f"br label %{head}")
        self._begin(after)
        carried[:] = final

    @contextlib.contextmanager
    def each(
        self,
        start: Register | int,
        stop: Register | int,
        step: Register | int = 1,
        carried: list[Register] | None = None,
    ) -> Iterator[Register]:
        """`for index in range(start, stop, step)`. Its body may replace the values in `carried`."""
        carried = [] if carried is None else carried
        state = [self.number(start), *carried]
        with self.repeat(state) as go_on:
            index, *carried[:] = state
            go_on(index < stop)
            yield index
            state[:] = [index + step, *carried]
        carried[:] = state[1:]
