"""A model as TOML, laid out as a person would: one line to a key, and one line to a row of a matrix."""

import textwrap
from typing import Any

import tomli_w


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(name)} = {_value(item)}" for name, item in value.items()) + " }"
    if not isinstance(value, list):
        return repr(value) if type(value) is float else tomli_w.dumps({"v": value})[4:-1]
    if value and isinstance(value[0], list):
        return "[\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
    text = ", ".join(map(_value, value))
    if len(value) > 50 and all(isinstance(item, float) for item in value):
        text = textwrap.fill(text, 116, subsequent_indent="    ", break_on_hyphens=False)
    return f"[{text}]"


def as_toml(model: dict[str, Any]) -> str:
    def lines(table: dict[str, Any]) -> str:
        return "".join(f"{_key(name)} = {_value(value)}\n" for name, value in table.items())

    lists = [name for name, value in model.items() if isinstance(value, list) and value and isinstance(value[0], dict)]
    text = lines({name: value for name, value in model.items() if not isinstance(value, dict) and name not in lists})
    for name, value in model.items():
        if name in lists:
            text += "".join(f"\n[[{name}]]\n{lines(table)}" for table in value)
        elif isinstance(value, dict) and value:
            text += f"\n[{name}]\n{lines(value)}"
    return text
