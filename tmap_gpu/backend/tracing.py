"""Runs a function of vectors and scalars on symbols, and writes the CUDA kernel that computes it.

The function may use arithmetic, comparisons, the methods of `Node`, the functions of `Symbols` and the
reductions of `per_problem`. Nothing that it is given as a number appears in the source.

How the kernel works. Problem k belongs to the blocks with blockIdx.x = k. The work goes in phases: each is
one loop over the entries, which computes whatever the reductions so far allow and accumulates the next
ones. A thread writes only the entries that it computes, and never reads them back, so threads share
nothing but the reductions. Those go through shared memory, between barriers that every thread of the
block reaches. A long vector is split over gridDim.y blocks. Then each launch runs one phase and leaves its
blocks' partial results in `partials`, which the next launch combines; no block waits for another.

Sums over segments end a phase too. The thread at a segment's first entry adds it up, and writes the sum to
`segments` for each of its entries, where later phases read it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

# In a block of any of our kernels, at most.
THREADS = 256
# Each argument has two flags, in words that the kernel is given.
PER_PROBLEM, IS_NUMBER, FLAGGED_PER_WORD = 0, 1, 31

PRELUDE = """
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define UNDEFINED __longlong_as_double(0x7ff8000000000000LL)
// As in NumPy, these keep a NaN.
__device__ inline double larger(double a, double b) { return b > a || b != b ? b : a; }
__device__ inline double smaller(double a, double b) { return b < a || b != b ? b : a; }
__device__ inline double added(double a, double b) { return a + b; }
"""
STARTS = {"added": "0.0", "larger": "-INFINITE"}


class Node:
    """A value in the kernel: an entry of each vector if `vector`, or else one number for the problem."""

    __array_ufunc__ = None
    size = 1

    def __init__(
        self, form: str, operands: Iterable[Any] = (), *, logical: bool = False, vector: bool = False
    ) -> None:
        self.form, self.operands, self.logical = form, [_node(value) for value in operands], logical
        self.vector: bool = vector or any(operand.vector for operand in self.operands)
        #: The number of reductions, one after another, that it depends on.
        self.phase: int = max((operand.phase for operand in self.operands), default=0)
        self.reduces = self.sums_segments = False

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on its numbers")

    def sum(self, **_: Any) -> Node:
        return self._reduced("added")

    def max(self, **_: Any) -> Node:
        return self._reduced("larger")

    def clip(self, low: Any, high: Any) -> Node:
        return Symbols.minimum(Symbols.maximum(self, low), high)

    def astype(self, _: Any) -> Node:
        return Node("(double){}", [self])

    def __neg__(self) -> Node:
        return Node("-(double){}", [self])

    def __abs__(self) -> Node:
        return Node("fabs((double){})", [self])

    def __invert__(self) -> Node:
        return Node("!{}", [self], logical=True)

    def __pow__(self, exponent: Any) -> Node:
        form = None if isinstance(exponent, Node) else {2: "{0} * {0}", 0.5: "sqrt({0})"}.get(exponent)
        return Symbols.power(self, exponent) if form is None else Node(form, [self])

    def __rpow__(self, base: Any) -> Node:
        return Symbols.power(base, self)

    def _reduced(self, combine: str) -> Node:
        if not self.vector:
            raise TypeError("only vectors can be reduced")
        node = Node(combine, [self])
        node.vector, node.phase, node.reduces = False, self.phase + 1, True
        return node


def _node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    value = float(value)
    word = "UNDEFINED" if math.isnan(value) else "INFINITE" if math.isinf(value) else repr(abs(value))
    return Node(f"-{word}" if value < 0 else word)


def _operation(form: str, *, logical: bool = False, reflected: bool = False) -> Callable[..., Node]:
    return lambda *operands: Node(form, operands[::-1] if reflected else operands, logical=logical)


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Node, f"__{_name}__", _operation(f"(double){{}} {_sign} {{}}"))
    setattr(Node, f"__r{_name}__", _operation(f"(double){{}} {_sign} {{}}", reflected=True))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    setattr(Node, f"__{_name}__", _operation(f"{{}} {_sign} {{}}", logical=True))
for _name, _sign in {"and": "&&", "or": "||", "rand": "&&", "ror": "||"}.items():
    setattr(Node, f"__{_name}__", _operation(f"{{}} {_sign} {{}}", logical=True))


class Symbols:
    """What `namespace` gives for a `Node`."""

    maximum, minimum = _operation("larger({}, {})"), _operation("smaller({}, {})")
    where = _operation("{} ? (double){} : (double){}")
    sign = _operation("{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}")
    abs, square = _operation("fabs((double){})"), _operation("{0} * {0}")
    power = _operation("pow((double){}, (double){})")

    @staticmethod
    def segment_sums(values: Node, first: Node) -> Node:
        node = Node("", [values, first])
        node.phase, node.sums_segments = node.phase + 1, True
        return node


for _name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "sinh", "cosh", "tanh", "arctan"):
    setattr(Symbols, _name, _operation(_name.replace("arc", "a") + "((double){})"))
for _name in ("fmin", "fmax", "copysign", "hypot"):
    setattr(Symbols, _name, _operation(_name + "({}, {})"))


class Parameter(NamedTuple):
    """What a kernel's source needs to know of an array or a number that it is given."""

    #: The C type of a vector's entries, or None for a scalar.
    entry: str | None
    #: Whether its strides are given too. Each number takes the host as long to pass as five addresses.
    strided: bool = False


def flag(number: int, which: int) -> tuple[int, int]:
    """The word of `flags`, and its bit, that say if an argument is `PER_PROBLEM` or `IS_NUMBER`."""
    return number // FLAGGED_PER_WORD, 2 * (number % FLAGGED_PER_WORD) + which


def argument(number: int, parameter: Parameter) -> tuple[Node, str]:
    """An argument's symbol, and its declaration."""
    a, (entry, strided) = f"a{number}", parameter
    row, is_number = ("(flags{} >> {} & 1)".format(*flag(number, bit)) for bit in (PER_PROBLEM, IS_NUMBER))
    if entry is None and not strided:
        # One parameter serves for a plain number and for an address, so that both take the same kernel.
        value = f"{is_number} ? __longlong_as_double({a}) : ((const double *){a})[{row} * k]"
        return Node(value), f"long long {a}"
    place, declaration = f"{row} * k * width + j", f"const {entry or 'double'} *{a}"
    if strided:
        place = f"k * {a}_row + j * {a}_step" if entry else f"k * {a}_row"
        declaration += f", long long {a}_row, long long {a}_step"
    return Node(f"{a}[{place}]", logical=entry == "bool", vector=entry is not None), declaration


class Program(NamedTuple):
    source: str
    reductions: int
    phases: int
    #: How many vectors of sums over segments it needs room for.
    segment_sums: int


def write_kernel(name: str, parameters: list[str], vectors: list[Node], scalars: list[Node]) -> Program:
    """The kernel's parameters are the given ones, their flags, an array for each vector, and its own."""
    nodes = _needed([*vectors, *scalars], across=True)
    names = {id(node): f"v{i}" for i, node in enumerate(nodes)}
    reductions = [node for node in nodes if node.reduces]
    slots = {id(node): slot for slot, node in enumerate(reductions)}
    segmented = [node for node in nodes if node.sums_segments]
    for slot, node in enumerate(segmented):
        node.form = f"segments[({slot} * (long long)gridDim.x + k) * width + j]"
    phases = max((node.phase for node in reductions + segmented), default=0)

    def define(chosen: Iterable[Node]) -> list[str]:
        return [
            f"const {'bool' if node.logical else 'double'} {names[id(node)]} = "
            f"{node.form.format(*(names[id(operand)] for operand in node.operands))};"
            for node in chosen
        ]

    body = []
    for phase in range(phases + 1):
        body += define(node for node in nodes if node.phase == phase and not (node.vector or node.reduces))
        due = [node for node in reductions if node.phase == phase + 1]
        written = [(i, node) for i, node in enumerate(vectors) if node.phase == phase]
        wanted = _needed([*(node for _, node in written), *(node.operands[0] for node in due)], across=False)
        sums = [(names[id(node)], node.form, slots[id(node)], names[id(node.operands[0])]) for node in due]
        body += [f"double {name_} = {STARTS[form]};" for name_, form, _, _ in sums]
        body += [
            f"if (done <= {phase}) for (long long j = first; j < width; j += step) {{",
            *define(wanted),
            *(f"out{i}[k * width + j] = {names[id(node)]};" for i, node in written),
            *(f"{name_} = {form}({name_}, {term});" for name_, form, _, term in sums),
            "}",
        ]
        over_segments = [node for node in segmented if node.phase == phase + 1]
        for marks in {id(node.operands[1]): None for node in over_segments}:
            alike = [node for node in over_segments if id(node.operands[1]) == marks]
            body += _sum_segments(alike, phase, names, define)
        if sums:
            body += _combine(sums, phase)
        elif over_segments:
            body += ["__syncthreads();", f"if (blocks > 1 && done == {phase}) return;"]
    stores = [
        f"scalars[{i} * (long long)gridDim.x + k] = {names[id(node)]};" for i, node in enumerate(scalars)
    ]
    outputs = [f"{'bool' if node.logical else 'double'} *out{i}" for i, node in enumerate(vectors)]
    flags = [f"long long flags{word}" for word in range(flag(len(parameters) - 1, 0)[0] + 1)]
    own = ["double *scalars", *["double *segments"] * bool(segmented)]
    own += ["double *partials", "long long width", "long long done"]
    widest = max([1, *(sum(node.phase == phase + 1 for node in reductions) for phase in range(phases))])
    lines = [
        f'extern "C" __global__ void __launch_bounds__({THREADS}) {name}(',
        ", ".join(parameters + flags + outputs + own) + ") {",
        f"__shared__ double shared[{widest}][{THREADS}];",
        "const long long k = blockIdx.x, t = threadIdx.x, blocks = gridDim.y;",
        "const long long first = blockIdx.y * (long long)blockDim.x + t, step = blocks * blockDim.x;",
        *body,
        *("if (first == 0) {", *stores, "}"),
        "}",
    ]
    return Program(PRELUDE + "\n".join(lines), len(reductions), phases, len(segmented))


def _sum_segments(
    nodes: list[Node], phase: int, names: dict[int, str], define: Callable[..., list[str]]
) -> list[str]:
    """The nodes all have the same segments."""
    marks, each = nodes[0].operands[1], [(f"sum_{names[id(node)]}", node) for node in nodes]
    terms = _needed([node.operands[0] for node in nodes], across=False)
    return [
        f"if (done <= {phase}) for (long long start = first; start < width; start += step) {{",
        *(f"double {name} = 0.0;" for name, _ in each),
        "long long end = start;",
        "for (long long j = start; j < width; end = ++j) {",
        *define([marks]),
        f"if ({names[id(marks)]} != (j == start)) break;",
        *define(node for node in terms if node is not marks),
        *(f"{name} += {names[id(node.operands[0])]};" for name, node in each),
        "}",
        "for (long long j = start; j < end; ++j) {",
        *(f"{node.form} = {name};" for name, node in each),
        "}",
        "}",
    ]


def _combine(sums: list[tuple[str, str, int, str]], phase: int) -> list[str]:
    """Reduce over the block, whose size is a power of two. `done` phases have left their partial results."""

    def partial(slot: int, block: str) -> str:
        return f"partials[({slot} * (long long)gridDim.x + k) * blocks + {block}]"

    each = list(enumerate(sums))
    return [
        f"if (done > {phase}) for (long long b = t; b < blocks; b += blockDim.x) {{",
        *(f"{name} = {form}({name}, {partial(slot, 'b')});" for name, form, slot, _ in sums),
        "}",
        *(f"shared[{i}][t] = {name};" for i, (name, *_) in each),
        "__syncthreads();",
        "for (int half = blockDim.x / 2; half; half /= 2) {",
        "if (t < half) {",
        *(f"shared[{i}][t] = {form}(shared[{i}][t], shared[{i}][t + half]);" for i, (_, form, *_) in each),
        "}",
        "__syncthreads();",
        "}",
        *(f"{name} = shared[{i}][0];" for i, (name, *_) in each),
        "__syncthreads();",
        f"if (blocks > 1 && done == {phase}) {{",
        *(f"if (t == 0) {partial(slot, 'blockIdx.y')} = {name};" for name, _, slot, _ in sums),
        "return;",
        "}",
    ]


def _needed(results: list[Node], *, across: bool) -> list[Node]:
    """What the results depend on, operands first: everything, or only the entries in their own loop."""
    found: dict[int, Node] = {}

    def visit(node: Node) -> None:
        if id(node) not in found and (across or node.vector):
            for operand in node.operands if across or not node.sums_segments else ():
                visit(operand)
            found[id(node)] = node

    for result in results:
        visit(result)
    return list(found.values())
