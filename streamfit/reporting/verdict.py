"""Whether to trust a model, in plain words. A misfit counts if it is both beyond chance and large."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfit.reporting.comparisons import Curve, Histogram
from streamfit.reporting.steadiness import Drift
from streamfit.results import ScoreResult
from streamfit.support.arrays import Document

# With fewer, chance alone allows a KS distance of 0.14, so a poor model would pass.
_MIN_EVENTS_FOR_A_VERDICT = 200
_GRADES = ("good", "rough", "poor")
_HEADLINES = {
    "good": "The model fits this record well.",
    "rough": "The model fits only roughly: use it with care.",
    "poor": "The model does not fit this record: do not rely on its predictions.",
    "unknown": "This record cannot show whether the model fits.",
}
_HOLDS_ALONE = (
    "The model's answer about the queue holds on this file, but do not rely on its other predictions."
)
_TRY_MORE_PHASES = "Try fitting this file with more --phases, or a part of it in which it is steady."
_TRY_ANOTHER_SCHEME = "Try a scheme with more states, or a part of the record in which it is steady."
# The misfits above which a fit is rough, and poor. On a long record even a harmless one is beyond chance.
_KS_LIMITS = (0.02, 0.05)
_AUTOCORRELATION_LIMITS = (0.05, 0.15)
_DISPERSION_RATIO_LIMITS = (1.5, 3.0)
_DRIFT_RATIO_LIMITS = (1.25, 2.0)
_BURST_END_RATIO_LIMIT = 1.25
# The KS distance of n values exceeds this over sqrt(n) once in a thousand records (Kolmogorov).
_KS_CRITICAL_VALUE = 1.95
# In standard errors. It is high because the worst of some 30 lags or windows is taken.
_SIGNIFICANCE = 4

# A check's grade, as an index into _GRADES, and a sentence that explains it.
_Check = tuple[int, str]


class Verdict(NamedTuple):
    grade: str
    headline: str
    reasons: tuple[str, ...]


def judge(
    score: ScoreResult,
    steps: int,
    correlation: Curve | None,
    dispersion: Curve | None,
    within_bursts: list[Histogram] | None,
    is_scheme: bool,
    more: Sequence[_Check] = (),
) -> Verdict:
    """If bursts were cut, `within_bursts` has their histograms: the only comparison that allows for it."""
    checks = [*more, *(_check_dwells(histogram) for histogram in within_bursts or ())]
    if score.ks_distance is not None:
        checks.append(_check_residuals(score.ks_distance, steps))
    if correlation is not None:
        checks.append(_check_autocorrelation(correlation))
    if dispersion is not None:
        checks.append(_check_dispersion(dispersion))
    if within_bursts is None and score.baseline_loglik - score.loglik > max(10, 0.01 * steps):
        checks.append((2, "A model with no hidden states explains the record better."))
    worst = max((level for level, _ in checks), default=0)
    # Checks that pass are reasons only for a model that passes all, or the verdict would speak both ways.
    is_faulted = worst or (score.backtest and score.backtest["outcome"] in ("failed", "cautious"))
    shown = sorted((check for check in checks if check[0] or not is_faulted), key=lambda check: -check[0])
    grade, reasons = _GRADES[worst], [text for _, text in shown]
    if worst:
        reasons.append(_TRY_ANOTHER_SCHEME if is_scheme else _TRY_MORE_PHASES)
    elif not checks:
        grade, reasons = "unknown", ["The checks need event times, dwells or enough evenly spaced counts."]
    elif steps < _MIN_EVENTS_FOR_A_VERDICT:
        grade = "unknown"
        reasons.append(f"With only {steps} observations, a poor model could pass these checks too.")
    if within_bursts is not None:
        reasons.append("With bursts cut, only the lengths of dwells are checked, and not their order.")
    elif score.dead_time:
        reasons.append("With a dead time, autocorrelation and burstiness are not checked.")
    verdict = Verdict(grade, _HEADLINES[grade], tuple(reasons))
    return _with_backtest(verdict, score.backtest) if score.backtest else verdict


def check_burst_ends(doubt: str, bursts: Document | None) -> _Check:
    """Grades a mismatch that is beyond chance by its size, in the shut times that end a burst or do not."""
    if not (bursts and bursts["file"] and bursts["as_seen"]):
        return 2, f"{doubt}."
    ends = np.array([1 / bursts[column]["mean_openings"] for column in ("file", "as_seen")])
    is_large = any(shares.max() > _BURST_END_RATIO_LIMIT * shares.min() for shares in (ends, 1 - ends))
    return (2, f"{doubt}.") if is_large else (1, f"{doubt.partition(', so ')[0]}.")


def check_drift(drift: Drift) -> list[_Check]:
    level = _grade_of(max(drift.means) / min(drift.means), _DRIFT_RATIO_LIMITS)
    return [(level, drift.sentence())] if level else []


def worst_of(verdicts: Sequence[tuple[str, Verdict]]) -> Verdict:
    """The verdict on several named records."""
    grade = max((verdict.grade for _, verdict in verdicts), key=("good", "unknown", "rough", "poor").index)
    headline = _HEADLINES[grade].replace("this record", "every record" if grade == "good" else "some records")
    headline = headline.replace("This record", "Some records")
    return Verdict(grade, headline, tuple(f"{name}: {verdict.grade}." for name, verdict in verdicts))


def _with_backtest(verdict: Verdict, backtest: Document) -> Verdict:
    """A wrong answer to the user's own question outweighs any agreement in the other checks."""
    outcome, headline, reasons = backtest["outcome"], backtest["headline"], backtest["reasons"]
    others = tuple(reason for reason in verdict.reasons if reason != _TRY_MORE_PHASES)
    if outcome == "failed":
        return Verdict("poor", headline, (*reasons, *others))
    if outcome == "cautious" and verdict.grade != "poor":
        return Verdict("rough", headline, (*reasons, *others))
    if outcome == "unknown" and verdict.grade == "good":
        return Verdict("unknown", headline, (*reasons, *others))
    if outcome == "held" and verdict.grade == "poor":
        return Verdict("poor", _HOLDS_ALONE, (*verdict.reasons, *reasons))
    return verdict._replace(reasons=(*verdict.reasons, headline, *reasons))


def _grade_of(misfit: float, limits: tuple[float, float]) -> int:
    return sum(misfit > limit for limit in limits)


def _ks_grade(distance: float, count: float) -> int:
    return _grade_of(distance, _KS_LIMITS) if distance > _KS_CRITICAL_VALUE / math.sqrt(count) else 0


def _check_dwells(histogram: Histogram) -> _Check:
    level = _ks_grade(histogram.ks_distance, histogram.data.sum() + histogram.zeros)
    how = "depart from" if level else "agree with"
    return (
        level,
        f"The dwells in “{histogram.label}” {how} the model (KS distance {histogram.ks_distance:.2g}).",
    )


def _check_residuals(distance: float, steps: int) -> _Check:
    level = _ks_grade(distance, steps)
    how = "depart from" if level else "agree with"
    return level, f"The times between events {how} the model's predictions (KS distance {distance:.2g})."


def _check_autocorrelation(curve: Curve) -> _Check:
    # Bartlett's variance, roughly: the model's own correlation widens what chance allows.
    standard_error = np.sqrt((1 + 2 * np.diff(curve.at, prepend=0) @ curve.model**2) / curve.sample_sizes)
    misfit = np.abs(curve.data - curve.model)
    misfit[misfit < _SIGNIFICANCE * standard_error] = 0
    worst = int(misfit.argmax())
    if level := _grade_of(float(misfit[worst]), _AUTOCORRELATION_LIMITS):
        return level, (
            f"The autocorrelation at lag {curve.at[worst]:.0f} is {curve.data[worst]:.2f} in the data, "
            f"but {curve.model[worst]:.2f} in the model."
        )
    return 0, "The autocorrelation agrees with the model's."


def _check_dispersion(curve: Curve) -> _Check:
    misfit = np.abs(np.log(np.maximum(curve.data, 1e-6) / curve.model))
    misfit[~(misfit > _SIGNIFICANCE * np.sqrt(2 / curve.sample_sizes))] = 0
    worst = int(misfit.argmax())
    if level := _grade_of(math.exp(misfit[worst]), _DISPERSION_RATIO_LIMITS):
        how = "burstier" if curve.data[worst] > curve.model[worst] else "steadier"
        return level, (
            f"The data are {how} than the model: over {curve.at[worst]:.3g} s, their index of dispersion "
            f"is {curve.data[worst]:,.1f} against {curve.model[worst]:,.1f}."
        )
    return 0, "Burstiness agrees with the model's at the time scales that the record can show."
