"""Turning declared settings into a command's options.

An option is None unless it is given, so that its default lives only in its declaration.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any, get_args

from typer import Option

from streamfit.support.declarations import Flag, annotated_with

# The flags of a group that were given, as the library's keyword arguments.
Given = dict[str, Any]


@dataclass(frozen=True)
class FlagGroup:
    """Annotates a command's parameter that stands for all flags of these groups."""

    declared_in: str  # as module:class, so that it is imported only for the command that runs
    groups: tuple[str, ...]
    finish: Callable[[Given], Given] = dict
    extra: tuple[tuple[str, Any], ...] = ()  # the names and annotations of options that only `finish` uses
    without: tuple[str, ...] = ()  # settings of these groups that the command has no use for

    def parameters(self) -> list[inspect.Parameter]:
        declared = resolve_name(self.declared_in)
        return [
            _parameter(name, annotation, flag, _default(declared, name))
            for name, annotation, flag in annotated_with(declared, Flag)
            if flag.group in self.groups and name not in self.without
        ] + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in self.extra
        ]


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer should see it: each `FlagGroup` parameter replaced by the group's flags."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, tuple[FlagGroup, list[str]]] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        group = getattr(parameter.annotation, "__metadata__", [None])[0]
        if isinstance(group, FlagGroup):
            flags = group.parameters()
            groups[name] = (group, [flag.name for flag in flags])
            parameters += flags
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def flat(**arguments: Any) -> None:
        gathered = {
            name: group.finish({flag: value for flag in flags if (value := arguments.pop(flag)) is not None})
            for name, (group, flags) in groups.items()
        }
        command(**arguments, **gathered)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def _default(declared: Any, name: str) -> object:
    is_pydantic = hasattr(declared, "model_fields")
    return declared.model_fields[name].default if is_pydantic else getattr(declared, name)


def _parameter(name: str, annotation: Any, flag: Flag, default: object) -> inspect.Parameter:
    # A setting that takes several types, such as a duration, is passed on as text for its own check.
    types = set(get_args(annotation) or [annotation]) - {type(None)}
    parsed: Any = types.pop() if types in ({int}, {float}, {bool}, {Path}) else str
    parsed = list[str] if annotation == Sequence[str] else parsed
    shown = flag.shown_default or (f"{default:g}" if isinstance(default, float) else str(default))
    option = Option(
        *([flag.spelling] if flag.spelling else []),
        metavar=flag.metavar,
        help=flag.help,
        show_default=shown != "None" and shown,
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[parsed | None, option]
    )
