"""Formula trees as short programs, which one precompiled kernel runs over a block of individuals.

Each instruction is a loop over the block, so it vectorises, and no formula or parameter ever needs compiling.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ibm.model.formula import Array, Node, number
from ibm.numerics import BLOCK
from ibm.numerics.exponential import exponentiate
from ibm.numerics.jit import inline, kernel

_NAMES = "number time affine + - * / < <= min max where exp sqrt abs ** log sin cos tanh erf"
_CODES = {name: code for code, name in enumerate(_NAMES.split())}
NUMBER, TIME, AFFINE, ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, AT_MOST, MIN, MAX, WHERE = range(12)
EXP, SQRT, ABS, POWER, LOG, SIN, COS, TANH, ERF = range(12, 21)
INSTRUCTION = np.dtype([(name, "i8") for name in ("code", "out", "a", "b", "c")] + [("scale", "f8"), ("shift", "f8")])
TRAIT, RESULT = 0, 1  # the registers that hold z, and a program's value; variable k is in register -k


class Assembler:
    """Collects the programs of a model in one table."""

    def __init__(self, formulas: Sequence[Node], variables: Sequence[str] = ("z",)) -> None:
        self._variables = list(variables)
        self._rows: list[tuple[Any, ...]] = []
        self._registers = 2
        spans = {formula: self._add(formula) for formula in dict.fromkeys(formulas)}
        self.spans = [spans[formula] for formula in formulas]
        self.instructions = np.array(self._rows, INSTRUCTION)

    def registers(self, width: int = BLOCK) -> Array:
        return np.zeros((self._registers + len(self._variables) - 1, width))

    def _add(self, formula: Node) -> tuple[int, int]:
        first = len(self._rows)
        if (place := self._emit(formula, RESULT)) != RESULT:
            self._row("affine", RESULT, [place], 1.0)
        return first, len(self._rows)

    def _row(self, op: str, out: int, sources: Sequence[int] = (), scale: float = 0.0, shift: float = 0.0) -> int:
        self._registers = max(self._registers, out + 1)
        self._rows.append((_CODES[op], out, *[*sources, TRAIT, TRAIT, TRAIT][:3], scale, shift))
        return out

    def _emit(self, node: Node, out: int) -> int:
        """Compute a node in register `out`, using only higher ones besides. Returns where its value is."""
        if node.op == "number":
            return self._row("number", out, shift=node.value)
        if node.op == "name":
            return self._row("time", out) if node.name == "t" else -self._variables.index(node.name)
        inner, scale, shift = _affine(node)
        if inner is not node:
            return self._row("affine", out, [self._emit(inner, out + 1)], scale, shift)
        if node.op == "**" and node.args[1].op == "number" and node.args[1].value in range(2, 17):
            base, power = node.args[0], int(node.args[1].value)
            if power % 2:
                source = self._emit(base, out + 1)
                product = self._row("*", out + 2, [source, source])
                for k in range(3, power):
                    product = self._row("*", out + k, [product, source])
                return self._row("*", out, [product, source])
            root = self._emit(base if power == 2 else Node("**", (base, number(power // 2))), out + 1)
            return self._row("*", out, [root, root])
        return self._row(node.op, out, [self._emit(arg, out + 1 + k) for k, arg in enumerate(node.args)])


def _affine(node: Node) -> tuple[Node, float, float]:
    """(x, scale, shift) such that the node is `scale * x + shift`; x is the node itself if nothing simpler is."""
    if node.op in ("+", "-", "*") and any(arg.op == "number" for arg in node.args):
        constant_first = node.args[0].op == "number"
        constant, other = node.args if constant_first else node.args[::-1]
        if node.op == "*":
            return other, constant.value, 0.0
        sign = -1.0 if node.op == "-" else 1.0
        inner, scale = _affine(other)[:2] if other.op == "*" else (other, 1.0)
        return (inner, sign * scale, constant.value) if constant_first else (inner, scale, sign * constant.value)
    return node, 1.0, 0.0


@inline
def _library_call(code: int, x: float, y: float) -> float:
    if code == POWER:
        return x**y
    if code == LOG:
        return math.log(x)
    if code == SIN:
        return math.sin(x)
    if code == COS:
        return math.cos(x)
    return math.tanh(x) if code == TANH else math.erf(x)


@kernel
def evaluate(instructions: Any, first: int, last: int, registers: Array, count: int, t: float) -> None:
    """Run a program on the first `count` columns of the variables' registers, leaving its values in register RESULT."""
    for row in range(first, last):
        step = instructions[row]
        code, scale, shift = step.code, step.scale, step.shift
        out, a, b, c = registers[step.out], registers[step.a], registers[step.b], registers[step.c]
        if code <= TIME:
            for i in range(count):
                out[i] = t if code == TIME else shift
        elif code == AFFINE:
            for i in range(count):
                out[i] = scale * a[i] + shift
        elif code <= SUBTRACT:
            sign = 1.0 if code == ADD else -1.0
            for i in range(count):
                out[i] = a[i] + sign * b[i]
        elif code == MULTIPLY:
            for i in range(count):
                out[i] = a[i] * b[i]
        elif code == DIVIDE:
            for i in range(count):
                out[i] = a[i] / b[i]
        elif code <= AT_MOST:
            for i in range(count):
                out[i] = 1.0 if (a[i] < b[i]) | ((code == AT_MOST) & (a[i] == b[i])) else 0.0
        elif code <= MAX:
            for i in range(count):
                out[i] = a[i] if ((a[i] < b[i]) if code == MIN else (a[i] > b[i])) | (a[i] != a[i]) else b[i]
        elif code == WHERE:
            for i in range(count):
                yes, no = b[i], c[i]
                out[i] = yes if a[i] != 0 else no
        elif code == EXP:
            exponentiate(a[:count], out)
        elif code <= ABS:
            for i in range(count):
                out[i] = math.sqrt(a[i]) if code == SQRT else abs(a[i])
        else:
            for i in range(count):
                out[i] = _library_call(code, a[i], b[i])


@kernel
def first_outside(values: Array, low: float, high: float) -> int:
    """The index of the first value that is out of range or NaN, or -1."""
    inside = 0
    for i in range(values.size):
        inside += (values[i] >= low) & (values[i] <= high)
    if inside < values.size:
        for i in range(values.size):
            if not low <= values[i] <= high:
                return i
    return -1
