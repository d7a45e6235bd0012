"""Reading and validating the model document."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamfit.events.marks import UNSEEN_LABEL, label_text
from streamfit.model.constraints import Constraints
from streamfit.model.kinds import KINDS, Kind
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_BATCH, MAX_LABELS, MAX_PHASES

_RowTexts = tuple[str, ...] | None  # a label or a name for each row, if the model has them

MODEL_FORMAT = "streamfit.model/1"
# Published tables give rates to three or four digits, so a row may miss zero by this share of its rates.
_ROW_SUM_TOLERANCE = 5e-3


def parse(source: Mapping[str, Any]) -> tuple[str, Floats, _RowTexts, _RowTexts, Constraints | None]:
    """The kind, stack of rates, row labels, row names and constraints that a document holds."""
    if isinstance(source, Mapping) and "model" in source:
        source = source["model"]
    if not isinstance(source, Mapping):
        raise InputError("a model document must be a JSON object")
    if source.get("format", MODEL_FORMAT) != MODEL_FORMAT:
        raise InputError(
            f"cannot read the model format {source['format']!r}; this version reads {MODEL_FORMAT}"
        )
    name = source.get("kind")
    if not isinstance(name, str) or name not in KINDS:
        raise InputError(f"the model's kind must be one of {', '.join(KINDS)}, not {name!r}")
    kind = KINDS[name]
    constraints = None
    if source.get("constraints") is not None:
        if not kind.has_states or kind.shares_phases:
            raise InputError("only a bivariate model can have constraints")
        constraints = Constraints.from_document(source["constraints"])
    if not kind.has_states:
        return name, _arrival_rates(kind, source), None, None, None
    rates, states = _state_rates(kind, source)
    names = source.get("names")
    if names is not None and not (isinstance(names, list) and len(names) == len(states)):
        raise InputError("names must list one name for each of the generator's rows")
    return name, rates, states, None if names is None else tuple(map(str, names)), constraints


def generator_matrix(value: Any) -> Floats:
    """A generator on its own, with its diagonal recomputed."""
    rates = square_matrix("generator", value)[None]
    _drop_diagonal(rates, ["generator"])
    return np.asarray(rates[0] - np.diag(rates[0].sum(axis=1)))


def square_matrix(name: str, value: Any) -> Floats:
    if value is None:
        raise InputError(f"the model has no {name}")
    try:
        matrix = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be rows of numbers, all of one length") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds a value that is not a finite number")
    return matrix


def _arrival_rates(kind: Kind, source: Mapping[str, Any]) -> Floats:
    silent = square_matrix("D0", source.get("D0"))
    if len(silent) > MAX_PHASES:
        raise InputError(f"the model has {len(silent)} phases; the limit is {MAX_PHASES}")
    sizes = [int(key[1:]) for key in source if re.fullmatch(r"D[1-9][0-9]{0,8}", str(key))]
    if not sizes:
        raise InputError("the model has no D1")
    if max(sizes) > (MAX_BATCH if kind.has_batches else 1):
        limit = f"the largest batch is {MAX_BATCH}" if kind.has_batches else 'batches need the kind "bmap"'
        raise InputError(f"the model has D{max(sizes)}, but {limit}")
    rates = np.zeros((max(sizes) + 1, *silent.shape))
    rates[0] = silent
    for size in sizes:
        matrix = square_matrix(f"D{size}", source[f"D{size}"])
        if matrix.shape != silent.shape:
            raise InputError(f"D{size} has {len(matrix)} rows but D0 has {len(silent)}")
        rates[size] = matrix
    if kind.modulated and np.count_nonzero(rates[1]) > np.count_nonzero(np.diag(rates[1])):
        raise InputError('an MMPP has a diagonal D1; use the kind "map" for phase changes at events')
    total = rates.sum(axis=0)
    _drop_diagonal(rates, [f"D{size}" for size in range(len(rates))])
    if source.get("generator") is not None:
        stated = square_matrix("generator", source["generator"])
        slack = 2 * _ROW_SUM_TOLERANCE * rates.sum(axis=(0, 2))[:, None]
        if stated.shape != total.shape or (abs(stated - total) > slack).any():
            raise InputError("generator is not the sum of the D matrices; correct it or leave it out")
    return rates


def _state_rates(kind: Kind, source: Mapping[str, Any]) -> tuple[Floats, tuple[str, ...]]:
    rates = square_matrix("generator", source.get("generator"))[None]
    listed = source.get("states")
    if not isinstance(listed, list | tuple) or len(listed) != rates.shape[1]:
        raise InputError(f"states must list a label for each of the generator's {rates.shape[1]} rows")
    if not all(isinstance(label, str | int | float | np.number | np.bool_) for label in listed):
        raise InputError("each label in states must be text or a number")
    states = tuple(map(label_text, listed))
    if {"", UNSEEN_LABEL} & set(states):
        raise InputError(f"a label cannot be empty or {UNSEEN_LABEL!r}")
    rows = Counter(states)
    if not 2 <= len(rows) <= MAX_LABELS:
        raise InputError(f"a {kind.name} model needs 2 to {MAX_LABELS} distinct labels, not {len(rows)}")
    if max(rows.values()) > MAX_PHASES:
        raise InputError(f"one label has {max(rows.values())} hidden states; the limit is {MAX_PHASES}")
    _drop_diagonal(rates, ["generator"])
    if kind.shares_phases:
        _check_modulated(rates[0], states)
    return rates, states


def _drop_diagonal(rates: Floats, names: list[str]) -> None:
    """Check signs and row sums, and leave only the rates of jumps."""
    diagonal = np.diag(rates[0]).copy()
    np.fill_diagonal(rates[0], 0.0)
    for matrix, row, column in np.argwhere(rates < 0)[:1]:
        raise InputError(f"{names[matrix]}[{row}][{column}] is a rate and cannot be negative")
    outflow = rates.sum(axis=(0, 2))
    for row in np.flatnonzero(abs(diagonal + outflow) > _ROW_SUM_TOLERANCE * outflow)[:1]:
        raise InputError(
            f"{names[0]}[{row}][{row}] is {diagonal[row]:g}, but the row's rates need {-outflow[row]:g}"
        )


def _check_modulated(rates: Floats, states: tuple[str, ...]) -> None:
    """Mark and Ephraim §2.4: one hidden generator for all labels, and no simultaneous jumps."""
    rows = [np.flatnonzero(np.array(states) == label) for label in dict.fromkeys(states)]
    if len({len(group) for group in rows}) > 1:
        raise InputError("an MMMP has the same number of hidden states for each label")
    hidden = rates[np.ix_(rows[0], rows[0])]
    for first in rows:
        for second in rows:
            block = rates[np.ix_(first, second)]
            if first is second and not np.allclose(block, hidden, rtol=_ROW_SUM_TOLERANCE, atol=0):
                raise InputError('an MMMP has the same hidden rates under each label; try "bivariate"')
            if first is not second and np.count_nonzero(block) > np.count_nonzero(np.diag(block)):
                raise InputError('an MMMP keeps its phase when the label changes; try "bivariate"')
