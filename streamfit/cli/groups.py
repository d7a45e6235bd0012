"""Letting a command take a whole group of options as one typed parameter."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from streamfit.cli.options import OptionGroup


def expand(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer should see it: each `OptionGroup` parameter replaced by the group's fields."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, tuple[type[OptionGroup], list[str]]] = {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        group = parameter.annotation
        if inspect.isclass(group) and issubclass(group, OptionGroup):
            fields = inspect.signature(group).parameters
            groups[name] = (group, list(fields))
            parameters += fields.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat(**arguments: Any) -> None:
        gathered = {
            name: group(**{field: arguments.pop(field) for field in fields})
            for name, (group, fields) in groups.items()
        }
        command(**arguments, **gathered)

    by_keyword = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
