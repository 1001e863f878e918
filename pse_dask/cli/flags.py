"""A function's parameters as Typer's."""

import json
from inspect import Parameter, Signature
from typing import Annotated, Any, get_args, get_origin

import typer

from pse_dask.errors import UsageError
from pse_dask.options import Flag

_JSON = Annotated[bool, Flag("Print the summary as one JSON object.")]
_VERBOSE = Annotated[bool, Flag("Show tracebacks and debugging logs.")]


def flags_of(signature: Signature, *, json: bool) -> list[Parameter]:
    """The parameters that have a `Flag`, and those that only a command takes."""
    switches = {"json": _JSON, "verbose": _VERBOSE} if json else {"verbose": _VERBOSE}
    own = (
        Parameter(n, Parameter.KEYWORD_ONLY, default=False, annotation=a)
        for n, a in switches.items()
    )
    parameters = [*signature.parameters.values(), *own]
    return [_for_typer(p) for p in parameters if get_origin(p.annotation) is Annotated]


def _for_typer(parameter: Parameter) -> Parameter:
    kind, flag = get_args(parameter.annotation)
    shown = {"help": flag.help, "metavar": flag.metavar, "rich_help_panel": flag.panel}
    name = f"--{(flag.name or parameter.name).replace('_', '-')}"
    declared = typer.Argument(**shown) if flag.positional else typer.Option(name, **shown)
    return parameter.replace(
        kind=Parameter.KEYWORD_ONLY,
        default=flag.default or parameter.default,
        annotation=Annotated[flag.kind or kind, declared],
    )


_ALWAYS_TEXT = {"key", "secret", "token", "password", "username", "profile"}


def parse_storage_options(pairs: list[str]) -> dict[str, Any]:
    """Read KEY=VALUE pairs. A value may be JSON, and a key such as `client_kwargs.x` nests."""
    options: dict[str, Any] = {}
    for pair in pairs:
        path, equals, text = pair.partition("=")
        if not (path and equals):
            raise UsageError("--storage-option takes KEY=VALUE")  # unquoted: it may be a secret
        *parents, name = path.split(".")
        level = options
        for parent in parents:
            level = level.setdefault(parent, {})
            if not isinstance(level, dict):
                raise UsageError(f"--storage-option {parent} is given both whole and in parts")
        level[name] = text if name in _ALWAYS_TEXT else _value(text)
    return options


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text
