"""The public names, and a description of each that can be compared between releases."""

import dataclasses
import inspect
import re
from importlib import import_module

from pydantic import BaseModel

from tests.support import ROOT

FACADES = ("rsseg_tf", "rsseg_tf.models", "rsseg_tf.crf")  # all of their `__all__` is public


def public_names():
    """Return the names that the Python reference shows."""
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    return ["rsseg_tf.InputError", *re.findall(r"(?m)^::: (\S+)", page)]


def resolve(dotted):
    module, name = dotted.rsplit(".", 1)
    return getattr(import_module(module), name)


def parameters(function):
    """Spell each parameter as `name`, `name=default`, or with `*` in front if keyword-only."""
    return [
        ("*" if p.kind is p.KEYWORD_ONLY else "")
        + (p.name if p.default is p.empty else f"{p.name}={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    """Return the parameters of a function, or of a class and each of its own methods."""
    if inspect.isfunction(thing):
        return {"": parameters(thing)}
    if not inspect.isclass(thing):
        return {}
    members = {}
    for name, member in vars(thing).items():
        if not name.startswith(("_", "model_")):
            function = getattr(member, "__func__", member)
            members[name] = parameters(function) if inspect.isfunction(function) else []
    members |= {name: [] for name in getattr(thing, "__dataclass_fields__", ())}
    if issubclass(thing, BaseModel):
        members |= {name: [] for name in thing.model_fields}
    elif dataclasses.is_dataclass(thing) or issubclass(thing, tuple) or "__init__" in vars(thing):
        members[""] = parameters(thing)
    return members


def flags():
    """Return the options of each command."""
    import typer

    from rsseg_tf.cli import COMMANDS

    found = {}
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(import_module(f"rsseg_tf.cli.{name.replace('-', '_')}").command)
        options = typer.main.get_command(app).params
        found[name] = [o for p in options for o in (*p.opts, *p.secondary_opts) if o[0] == "-"]
    return found
