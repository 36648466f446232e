"""Keyword options that several functions share, and that are declared once, as a TypedDict."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast, get_args, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])
Options = TypeVar("Options", bound=Mapping[str, Any])


class Default(NamedTuple):
    """An option's default, as in `Annotated[int, Default(4096)]`. Without one, it is None."""

    value: object


@functools.cache
def _parameters(options: type) -> list[inspect.Parameter]:
    found = []
    for name, hint in get_type_hints(options, include_extras=True).items():
        marks = (own.value for own in get_args(hint) if isinstance(own, Default))
        kind = inspect.Parameter.KEYWORD_ONLY
        found.append(inspect.Parameter(name, kind, default=next(marks, None), annotation=hint))
    return found


def with_defaults(options: type[Options], given: Mapping[str, Any]) -> Options:
    """Return all the `options`, each as it is `given` or else with its default."""
    return cast(
        Options, {own.name: given.get(own.name, own.default) for own in _parameters(options)}
    )


def spelt_out(function: Function) -> Function:
    """Turn a final `**options: Unpack[...]` into keywords with defaults.

    `help` and Typer then list each, a misspelt one is a TypeError, and the function gets all.
    """
    *own, rest = (plain := inspect.signature(function)).parameters.values()
    (options,) = get_args(rest.annotation)
    signature = plain.replace(parameters=[*own, *_parameters(options)])

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        signature.bind(*arguments, **keywords)
        return function(*arguments, **with_defaults(options, keywords) | keywords)

    wrapper.__signature__ = signature  # type: ignore[attr-defined]
    wrapper.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
    return cast(Function, wrapper)
