"""Random mixes of faults in a stream: the cases with a wrong answer marked ok, or a late return to ok."""

import argparse
import time

import stream_faults as faults


def show(case):
    print(case)
    for now, health, rate, servers, reading in faults.answers_to(case):
        forecast, status = reading.outlook.get("rate") or 0, reading.status
        print(
            f"{now:5.0f} {health:9} rate {rate or 0:<8.3g} forecast {forecast:<8.3g} servers {servers}",
            reading.verdict.reason or "",
        )
    print(status.rejected, status.interventions)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--form", choices=faults.FORMS, help="only the cases of this form")
    parser.add_argument("--show", type=int, metavar="SEED", help="print every answer of one case")
    arguments = parser.parse_args()
    if arguments.show is not None:
        show(faults.case_of(arguments.show))
        return
    cases = map(faults.case_of, range(arguments.first, arguments.first + arguments.cases))
    cases = [case for case in cases if arguments.form in (None, case.traffic.form)]
    failed, began = 0, time.process_time()
    for case in cases:
        if wrong := faults.wrong_answers(case):
            failed += 1
            print(f"{case}\n    {len(wrong)} answers: {wrong[0]} ... {wrong[-1]}", flush=True)
    print(f"{failed} of {len(cases)} cases failed, in {time.process_time() - began:.0f} s of CPU")


if __name__ == "__main__":
    main()
