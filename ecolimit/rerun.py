"""A stored result, made again from what it records."""

import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

from ecolimit import api
from ecolimit.analyses import analyse
from ecolimit.result import Result
from ecolimit.sweeps import VERBS, sweep
from ibm.model.errors import InputError

_VERBS: dict[str, Any] = VERBS | {"converge": api.converge, "pairs": api.invade_pairs, "sweep": sweep}
_WITHOUT_SETTINGS: dict[str, Any] = {"assemble": api.assemble, "coexistence": api.coexistence, "analyse": analyse}


def recorded_verb(stored: Mapping[str, Any]) -> tuple[str, Callable[..., Result]]:
    """The kind of result, and its verb with the options that it had. The verb takes a model and settings."""
    kind, options = stored.get("kind"), stored.get("options")
    try:
        options = dict(json.loads(options) if isinstance(options, str) else options)  # type: ignore[arg-type]
    except (ValueError, TypeError):
        raise InputError("result", "has lost its options. Give the .nc file that ecolimit wrote.") from None
    options.pop("stopped", None)
    if options.get("by_hand"):
        raise InputError(
            "result", "is a Mesa run with added invaders or a later replicate. Use `new` to get its scenario."
        )
    if kind in _WITHOUT_SETTINGS and (kind != "analyse" or "limit" in options):
        verb = _WITHOUT_SETTINGS[kind]
        return kind, lambda model, **settings: verb(model, parameters=settings.get("parameters"), **options)
    if kind not in _VERBS:
        raise InputError(
            "result", f"holds {kind}, which was taken from a run or a table. Rerun that, and repeat the command."
        )
    return kind, functools.partial(_VERBS[kind], **options)
