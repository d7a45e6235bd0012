"""`streamfit describe`: what a model implies for gaps, bursts and queues."""

from typing import Annotated

from typer import Option

from streamfit.cli.descriptions import reasons_in, show_description
from streamfit.cli.options import Concentration, Json, ModelFile, QueueFlags
from streamfit.cli.terminal import show, show_json, show_notes
from streamfit.support.errors import InputError

_MODEL_ALONE = (
    "these figures are the model's alone, and real traffic can wait far longer; "
    "to check them against a file, run streamfit score MODEL FILE with the same queue options"
)


def describe(
    model: ModelFile,
    queue: QueueFlags,
    dead_time: Annotated[
        str | None, Option(metavar="DURATION", help="Also give the apparent dwells at this resolution.")
    ] = None,
    shut_state: Annotated[
        str | None, Option(metavar="LABEL", help="The shut state; every other is open.", show_default="0")
    ] = None,
    concentration: Concentration = None,
    critical_time: Annotated[
        str,
        Option(
            metavar="DURATION", help="Shut states that last longer end a burst.", show_default="the longest"
        ),
    ] = "off",
    json: Json = False,
) -> None:
    """Give a model's moments, burstiness and dwell times, and the queue that it would feed."""
    from streamfit.analysis.channels import describe_bursts, describe_dose_response
    from streamfit.analysis.description import describe_model
    from streamfit.analysis.question import checked_question
    from streamfit.analysis.queues.answers import answer_questions
    from streamfit.formats.models import read_model_file
    from streamfit.likelihood.missed.apparent_dwells import with_apparent
    from streamfit.support.checks import duration_or_zero

    found = read_model_file(model)
    source = found.model_at(concentration)
    if queue and source.labels:
        raise InputError(f"a queue needs a model of arrivals, not one of states ({source.kind})")
    answers = answer_questions(source, checked_question(**queue))
    description = describe_model(source, shut_state) | answers
    shut, critical = shut_state or "0", duration_or_zero("critical_time", critical_time)
    if bursts := describe_bursts(source, shut, critical):
        description["bursts"] = bursts
    elif critical:
        raise InputError("--critical-time needs a shut state whose mean lifetime is longer")
    if found.mechanism is not None and found.mechanism.per_molar.any():
        description["dose_response"] = describe_dose_response(found.mechanism, shut)
    if dead_time is not None and (seconds := duration_or_zero("dead_time", dead_time)):
        dwells = with_apparent(description.get("dwells", {}), source, seconds)
        description |= {"dead_time": seconds, "dwells": dwells}
    if json:
        show_json(description)
    else:
        from streamfit.cli.rendering import render_branches

        show_description(description)
        if branches := render_branches(source.to_document()):
            show(branches)
    show_notes([*found.notes_at(concentration), *reasons_in(answers)])
    if answers.get("queue") or answers.get("capacity"):
        show_notes([_MODEL_ALONE])
