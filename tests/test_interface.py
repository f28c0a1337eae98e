"""Programs keep working: `interface.txt` lists the calls that have been promised."""

import inspect
from pathlib import Path
from types import ModuleType

import jaxdiff as jd


def calls(name, x):
    """A line for each name and each parameter, with its place and default."""
    yield name
    if isinstance(x, ModuleType):
        for member in x.__all__:
            yield from calls(f"{name}.{member}", getattr(x, member))
        return
    if not callable(x):
        return
    if isinstance(x, type):
        for member in dir(x):
            owner = next((cls for cls in x.__mro__ if member in vars(cls)), object)
            public = member == "__call__" or not member.startswith("_")
            if public and owner.__module__.startswith("jaxdiff"):
                yield from calls(f"{name}.{member}", vars(owner)[member])
        if not hasattr(x, "__dataclass_fields__"):
            return
    for k, p in enumerate(inspect.signature(x).parameters.values()):
        plain = isinstance(p.default, bool | int | float | str | tuple | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=…"
        yield f"{name}({'*' if p.kind == p.KEYWORD_ONLY else k}: {p.name}{default})"


def test_every_promised_call_stands_and_every_call_is_listed():
    promised = set(
        Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines()
    )
    present = set(calls("jd", jd))
    assert not promised - present, "This would break programs."
    assert not present - promised, "Add these to interface.txt."
