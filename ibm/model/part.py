"""The base of every part of a model: frozen, strict about keys, and plain in its errors."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, PlainValidator, ValidationError

from ibm.model.errors import InputError, shown, suggestion


def finite(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"needs a number, not {shown(value)}. Write it without quotes, with a decimal point.")
    if not abs(cast(float, value)) < 1e300:
        raise ValueError(f"needs a finite number, not {shown(value)}.")
    return float(value)


def number_or_formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f'needs a number or a formula in quotes, such as "2 * r", not {shown(value)}.')
    return finite(value)


def plain(value: Any) -> Any:
    """A part as dictionaries and lists, holding only what was set."""
    if isinstance(value, BaseModel):
        given = ((name, getattr(value, name)) for name in type(value).model_fields if name in value.model_fields_set)
        return {name: plain(item) for name, item in given if item is not None}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


Finite = Annotated[float, PlainValidator(finite)]
Formula = Annotated[float | str, PlainValidator(number_or_formula), PlainSerializer(plain)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    def __init__(self, /, **given: Any) -> None:
        fields = type(self).model_fields
        data: dict[str, Any] = {}
        for key, value in given.items():
            if key.lower() not in fields:
                raise InputError(key[:60], f"unknown key. {suggestion(key, fields)}")
            if key.lower() in data:
                raise InputError(key, "is given twice, in different letter case. Keep one.")
            data[key.lower()] = value
        try:
            super().__init__(**data)
        except ValidationError as error:
            raise _explained(error.errors()[0], data) from None


def _explained(error: Any, data: Any) -> InputError:
    path = ""
    for step in error["loc"]:
        if isinstance(step, int):
            item = data[step] if isinstance(data, list | tuple) and step < len(data) else None
            name = item.get("name") if isinstance(item, dict) else None
            path += f"[{name[:60] if isinstance(name, str) else step + 1}]"
        else:
            item = data.get(step) if isinstance(data, dict) else None
            path += f".{step}"
        data = item
    path = path.lstrip(".")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return InputError(".".join(filter(None, (path, cause.field))), cause.problem)
    if cause is not None:
        return InputError(path, str(cause))
    remedies = {
        "missing": "is required. Add it.",
        "model_type": f"needs a table of keys, such as {{ key = value }}, not {shown(error['input'])}.",
        "tuple_type": "needs a list" + (". Start each species with [[species]]." if path == "species" else "."),
    }
    return InputError(path, remedies.get(error["type"], f"{error['msg']}, not {shown(error['input'])}."))
