"""Named arrays and numbers that kernels pass to each other as one pointer.

Numba passes a tuple of arrays word by word, which makes a call slow and its compilation ten times slower. A bundle
keeps a table of its numbers and of its arrays' addresses and shapes, and compiled code reads what it needs from that.
Numbers can be set from either side; arrays are replaced from Python only, and must be contiguous.
"""

import functools
from collections.abc import Mapping
from typing import Any, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

_WORD = ir.IntType(64)


class _BundleType(types.Type):
    def __init__(self, name: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.members, self.places, self.words = members, {}, 0
        for member, kind in members:
            self.places[member] = self.words, kind
            self.words += 1 + getattr(kind, "ndim", 0)
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.members


@functools.cache
def _type_of(name: str, members: tuple[tuple[str, Any], ...]) -> _BundleType:
    return _BundleType(name, members)


@functools.cache
def _array_type(dtype: np.dtype, dimensions: int) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, "C")


def _member_type(value: Any) -> Any:
    return value._numba_type_ if isinstance(value, Bundle) else _array_type(value.dtype, value.ndim)


@dataclass_transform(kw_only_default=True)
class Bundle:
    """Subclasses annotate their members as `int`, `float`, an array or another bundle. Numbers default to 0."""

    def __init__(self, **values: Any) -> None:
        numbers = {int: types.int64, float: types.float64}
        members = tuple(
            (name, numbers[kind] if kind in (int, float) else _member_type(values[name]))
            for name, kind in type(self).__annotations__.items()
        )
        kind = _type_of(type(self).__name__, members)
        table = np.zeros(kind.words + 8, np.int64)  # padded, so that two threads' tables share no cache line
        vars(self).update(_numba_type_=kind, _table=table, _address=table.ctypes.data)
        for name, value in values.items():
            setattr(self, name, value)

    def __init_subclass__(cls) -> None:
        for name in vars(cls).keys() & cls.__annotations__.keys():
            delattr(cls, name)  # a default, which would hide the table

    def __setattr__(self, name: str, value: Any) -> None:
        place, kind = self._numba_type_.places[name]
        if isinstance(kind, types.Array):
            if not value.flags.c_contiguous or _array_type(value.dtype, value.ndim) != kind:
                raise TypeError(f"{name} must be a contiguous {kind}")
            vars(self)[name] = value
            self._table[place : place + 1 + value.ndim] = value.ctypes.data, *value.shape
        elif isinstance(kind, _BundleType):
            if value._numba_type_ != kind:
                raise TypeError(f"{name} must be a {kind}")
            vars(self)[name], self._table[place] = value, value._address
        else:
            self._table.view(str(kind))[place] = value

    def contents(self, prefix: str) -> dict[str, np.ndarray]:
        """Every array and number by its path, without copies."""
        found: dict[str, np.ndarray] = {}
        for name in self._numba_type_.places:
            value, path = getattr(self, name), f"{prefix}.{name}"
            found |= value.contents(path) if isinstance(value, Bundle) else {path: np.asarray(value)}
        return found

    def restore(self, prefix: str, contents: Mapping[str, np.ndarray]) -> None:
        for name in self._numba_type_.places:
            value, path = getattr(self, name), f"{prefix}.{name}"
            if isinstance(value, Bundle):
                value.restore(path, contents)
            else:
                setattr(self, name, contents[path])

    def __getattr__(self, name: str) -> Any:
        if name not in self._numba_type_.places:
            raise AttributeError(name)
        place, kind = self._numba_type_.places[name]
        return self._table.view(str(kind))[place].item()


@register_model(_BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_BundleType)
def _unbox(kind: Any, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Members(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:  # type: ignore[override]
        return kind.places[name][1] if name in kind.places else None


def _slot(builder: Any, table: Any, place: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(table, [_WORD(place)]), kind.as_pointer())


@lower_getattr_generic(_BundleType)
def _get(context: Any, builder: Any, bundle: _BundleType, table: Any, name: str) -> Any:
    place, kind = bundle.places[name]
    if not isinstance(kind, types.Array):
        return builder.load(_slot(builder, table, place, context.get_value_type(kind)))
    array = context.make_array(kind)(context, builder)
    shape = [builder.load(_slot(builder, table, place + 1 + axis, _WORD)) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.load(_slot(builder, table, place, array.data.type))
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_BundleType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    place, kind = signature.args[0].places[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _slot(builder, arguments[0], place, context.get_value_type(kind)))
