"""What programs and scripts may rely on. After an addition, `python -m tests.ecolimit.test_api` rewrites the record."""

import inspect
import re
import typing
from pathlib import Path

import pydantic
import typer

import ecolimit as el
from ecolimit.cli import app
from ecolimit.settings import Settings
from ibm.model import schema

RECORD = Path(__file__).with_name("api.txt")


def signature(function):
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def surface():
    for name in el.__all__:
        value = getattr(el, name)
        if not inspect.isclass(value):
            yield name + signature(value)
            continue
        yield f"{name}: a {value.__mro__[1].__name__}"
        for key, member in vars(value).items():
            own = "__pydantic" not in key and (not key.startswith("_") or key == "__init__")
            if own and isinstance(member, property | type(surface)):
                yield f"{name}.{key}" + ("" if isinstance(member, property) else signature(member))
    yield f"settings: {', '.join(typing.get_type_hints(Settings))}"
    for name, part in vars(schema).items():
        for key, field in part.model_fields.items() if isinstance(part, type(pydantic.BaseModel)) else ():
            default = "" if field.is_required() else f" = {field.get_default(call_default_factory=True)!r}"
            yield f"key {name}.{key}" + re.sub(r"(\w)\(.*\)$", r"\1()", default)
    for name, command in typer.main.get_command(app).commands.items():
        yield f"ecolimit {name} " + " ".join(
            word for each in command.params for word in each.opts + each.secondary_opts
        )


def test_the_public_surface_is_as_recorded():
    assert list(surface()) == RECORD.read_text().splitlines()


def test_nothing_else_is_offered():
    assert set(dir(el)) == {*el.__all__, "__version__"}


if __name__ == "__main__":
    RECORD.write_text("\n".join([*surface(), ""]))
