"""`streamfit backtest`: the advice on servers followed over a file, beside a fixed pool and an autoscaler."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamfit.cli.options import (
    BacktestFlags,
    EventFiles,
    FileFlags,
    Json,
    OnlyStream,
    OrderingFlags,
    Utilisation,
)
from streamfit.cli.reading import calendar_of, check_page_path, read_timed_record, with_work_for
from streamfit.cli.terminal import print_table, progress_bar, show_json, show_notes
from streamfit.support.text import printable


def backtest(
    file: EventFiles,
    pool: BacktestFlags,
    reading: FileFlags,
    ordering: OrderingFlags,
    utilisation: Utilisation = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also draw it, in this HTML file.")] = None,
    stream: OnlyStream = None,
    json: Json = False,
) -> None:
    """Follow the advice on servers over a file, beside a fixed pool and an autoscaler."""
    from streamfit import TrackerSettings
    from streamfit.batch.scaling import DEFAULT_UTILISATION, backtest_scaling, check_backtest
    from streamfit.reporting.scaling import text

    settings = TrackerSettings(**pool, **ordering, **calendar_of(reading))
    utilisation = DEFAULT_UTILISATION if utilisation is None else utilisation
    check_backtest(settings, utilisation)
    if out:
        check_page_path(out, file)
    stamps, opening = read_timed_record(file, stream, ordering | with_work_for(pool, reading))
    with progress_bar("Following") as advance:
        found = backtest_scaling(stamps, settings, utilisation, advance)
    if out:
        from streamfit.reporting.scaling.sections import scaling_page

        out.write_text(scaling_page(found, ", ".join(Path(name).name for name in file)), encoding="utf-8")
    show_notes(found.notes)
    if json:
        show_json(found.to_document() | {"verdict": " ".join(text.verdict(found))})
        return
    print(opening, text.title(found), text.scored_text(found), "", sep="\n")
    print_table(text.HEADINGS, text.rows(found))
    print("", *text.verdict(found), sep="\n")
    if out:
        print(printable(f"Wrote {out}"))
