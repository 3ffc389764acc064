"""Formulas as data: text is parsed to a whitelisted tree, and only trees are ever evaluated."""

import ast
import functools
import hashlib
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibm.model.errors import InputError, shown, suggestion

Array = NDArray[np.float64]

MAX_LENGTH = 2000
MAX_DEPTH = 60
RESERVED = {"z": "the trait", "t": "time", "x": "place", "y": "place", "i": "the number of a copy", "pi": "3.14159..."}


def _erf(x: ArrayLike) -> Any:
    from scipy.special import erf  # slow to import, and seldom needed

    return erf(x)


def _random(first: Any, second: Any) -> Any:
    """A uniform number that is fixed by two keys."""
    digest = hashlib.sha256(f"{float(first) + 0.0!r} {float(second) + 0.0!r}".encode()).digest()
    return (int.from_bytes(digest[:6]) + 0.5) / 2**48


# name: (number of arguments, NumPy form)
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tanh": (1, np.tanh),
    "erf": (1, _erf),
    "random": (2, _random),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, lambda test, yes, no: np.where(test != 0, yes, no)),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}

_ARITHMETIC: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_GRAMMAR_WORDS = {"and", "or", "not", "if", "else"}
_ESCAPE = "__name"  # lets a parameter be called `lambda`
_ALLOWED = f"Use numbers, parameters, + - * / ** ^ < <= > >=, and, or, not, and the functions {', '.join(FUNCTIONS)}."


@dataclass(frozen=True)
class Node:
    """A number (`op` "number"), a name (`op` "name"), or an operation on `args`."""

    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0
    name: str = ""

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in self.walk() if node.op == "name")

    def bind(self, values: Mapping[str, float]) -> "Node":
        """Put numbers in place of names, and work out every part that has become constant."""
        if self.op == "name":
            return number(values[self.name]) if self.name in values else self
        if self.op == "number":
            return self
        bound = Node(self.op, tuple(arg.bind(values) for arg in self.args))
        if self.op == "where" and bound.args[0].op == "number":
            return bound.args[1 if bound.args[0].value != 0 else 2]
        return bound if any(arg.op != "number" for arg in bound.args) else number(float(bound()))

    def renamed(self, names: Mapping[str, str]) -> "Node":
        return Node(
            self.op, tuple(arg.renamed(names) for arg in self.args), self.value, names.get(self.name, self.name)
        )

    @functools.cached_property
    def traits(self) -> frozenset[str]:
        """The traits that a bound formula uses."""
        return frozenset(name for name in self.names if name.partition("#")[0] == "z")

    def at(self, traits: Sequence[Any] | Array, t: float, levels: Sequence[Any] | Array = ()) -> Array:
        """Evaluate with NumPy, to the shape of the first trait. Invalid operations give NaN, which callers check."""
        values = {trait_name(k): z for k, z in enumerate(traits)} | {resource_name(k): r for k, r in enumerate(levels)}
        found = np.empty(np.shape(traits[0]))
        with np.errstate(all="ignore"):
            found[...] = self._evaluate(values | {"t": t})
        return found

    def __call__(self, z: ArrayLike = 0.0, t: float = 0.0) -> Array:
        return self.at([z], t)

    def _evaluate(self, values: Mapping[str, Any]) -> Any:
        if self.op == "number":
            return self.value
        if self.op == "name":
            return values[self.name]
        return OPERATIONS[self.op](*(arg._evaluate(values) for arg in self.args))

    def degree(self, names: Collection[str]) -> float:
        """The degree as a polynomial in these names together; infinite if it is not one."""
        if self.names.isdisjoint(names):
            return 0
        if self.op == "name":
            return 1
        degrees, last = [arg.degree(names) for arg in self.args], self.args[-1]
        if self.op in "+-":
            return max(degrees)
        if self.op == "*" or (self.op == "/" and degrees[1] == 0):
            return sum(degrees)
        if self.op == "**" and last.op == "number" and last.value >= 1 and last.value.is_integer():
            return degrees[0] * last.value
        return math.inf

    @functools.cached_property
    def switches(self) -> tuple["Node", ...]:
        """Expressions whose changes of sign are this formula's jumps and kinks."""
        found = [node.args[0] for node in self.walk() if node.op == "abs"]
        for node in self.walk():
            if node.op in ("min", "max", "<", "<="):
                found += [Node("-", (a, b)) for a in node.args[0]._branches() for b in node.args[1]._branches()]
        return tuple(dict.fromkeys(found))

    def _branches(self) -> list["Node"]:
        """What a minimum or maximum over several traits can be, each of which may depend on one trait alone."""
        if self.op not in ("min", "max") or len(self.traits) < 2:
            return [self]
        return [branch for arg in self.args for branch in arg._branches()][:8]


def number(value: float) -> Node:
    return Node("number", value=float(value))


def trait_name(index: int) -> str:
    """What a trait is called in a bound formula, whatever the user calls it."""
    return f"z#{index}" if index else "z"


def resource_name(index: int) -> str:
    return f"R#{index}"


def normal_name(name: str) -> str:
    """The spelling under which a name is known, so that the micro sign and Greek mu are one name."""
    return unicodedata.normalize("NFKC", name)


def check_parameter_name(name: str) -> None:
    field = name[:60]
    if name in RESERVED:
        raise InputError(field, f"{name!r} stands for {RESERVED[name]} in formulas. Choose another name.")
    if not name.isidentifier() or name in _GRAMMAR_WORDS or name in FUNCTIONS or name.endswith(_ESCAPE):
        raise InputError(
            field, "cannot be used in a formula. Choose a name of letters, digits and _ that is no function's."
        )


def parse(text: str | float, field: str, names: Collection[str]) -> Node:
    """Turn a user's formula into a tree that uses only `names` and the whitelisted operations."""
    if not isinstance(text, str):
        return number(text)
    if len(text) > MAX_LENGTH:
        raise InputError(
            field, f"is longer than {MAX_LENGTH} characters. Shorten it, with parameters for its constants."
        )
    source = " ".join(text.split()).replace("^", "**").replace("−", "-").replace("×", "*")
    source = re.sub(r"\w+", _escape_keyword, source)
    try:
        if "#" in source:
            raise SyntaxError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            field, f"cannot read the formula {shown(text)}. Check its brackets, write 2*z for 2z, and 0.5 for 0,5."
        ) from None
    return _Reader(field, {*names, "pi"}).read(syntax, 0).bind({"pi": math.pi})


def _escape_keyword(word: re.Match[str]) -> str:
    return word[0] + _ESCAPE if keyword.iskeyword(word[0]) and word[0] not in _GRAMMAR_WORDS else word[0]


def _truth(node: Node) -> Node:
    return Node("where", (node, number(1), number(0)))


@dataclass
class _Reader:
    field: str
    names: set[str]

    def read(self, syntax: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(
                self.field, f"is nested more than {MAX_DEPTH} deep. Simplify it, or bracket long sums in groups."
            )

        def part(child: ast.expr) -> Node:
            return self.read(child, depth + 1)

        def fold(op: str, parts: list[Node]) -> Node:
            half = len(parts) // 2  # by halves, so that a long list adds little depth
            return Node(op, (fold(op, parts[:half]), fold(op, parts[half:]))) if half else parts[0]

        match syntax:
            case ast.Constant(value=int() | float() as value):
                return number(value if value < 1e308 else math.inf)
            case ast.Name(id=name):
                return self.name(name.removesuffix(_ESCAPE))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return Node(_ARITHMETIC[type(op)], (part(left), part(right)))
            case ast.UnaryOp(ast.UAdd(), operand):
                return part(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return Node("*", (number(-1), part(operand)))
            case ast.UnaryOp(ast.Not(), operand):
                return Node("where", (part(operand), number(0), number(1)))
            case ast.BoolOp(op, values):
                return fold("min" if isinstance(op, ast.And) else "max", [_truth(part(value)) for value in values])
            case ast.IfExp(test, yes, no):
                return Node("where", (part(test), part(yes), part(no)))
            case ast.Compare(left, ops, rest) if all(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in ops):
                if len(ops) > 1 and any(isinstance(n, ast.Compare) for side in rest[:-1] for n in ast.walk(side)):
                    raise InputError(
                        self.field, "has a comparison inside a chain of comparisons. Join them with 'and'."
                    )
                sides = [part(side) for side in (left, *rest)]
                return fold("min", [self.comparison(*each) for each in zip(ops, sides, sides[1:], strict=False)])
            case ast.Call(ast.Name(id=name), args, []):
                self.check_call(name.removesuffix(_ESCAPE), len(args))
                parts = [part(arg) for arg in args]
                return fold(name, parts) if name in ("min", "max") else Node(name, tuple(parts))
        raise InputError(self.field, f"holds something that a formula cannot ({type(syntax).__name__}). {_ALLOWED}")

    def name(self, name: str) -> Node:
        if name in self.names:
            return Node("name", name=name)
        if name in RESERVED:
            raise InputError(
                self.field, f"cannot depend on {name} ({RESERVED[name]}). {suggestion('', sorted(self.names))}"
            )
        hint = suggestion(name, sorted(self.names))
        raise InputError(self.field, f"unknown name {shown(name)}. {hint} New names go under [parameters].")

    def check_call(self, name: str, count: int) -> None:
        if name not in FUNCTIONS:
            raise InputError(self.field, f"unknown function {shown(name)}. {suggestion(name, FUNCTIONS)}")
        wanted = FUNCTIONS[name][0]
        if count != wanted and not (name in ("min", "max") and count > wanted):
            raise InputError(self.field, f"{name}() takes {wanted} argument(s), not {count}. Check its commas.")

    @staticmethod
    def comparison(op: ast.cmpop, left: Node, right: Node) -> Node:
        sides = (left, right) if isinstance(op, ast.Lt | ast.LtE) else (right, left)
        return Node("<" if isinstance(op, ast.Lt | ast.Gt) else "<=", sides)
