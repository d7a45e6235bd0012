"""Fitting and scoring a whole record: the clock stage, then the estimators."""

from streamfit.batch.fitting import fit
from streamfit.batch.scoring import score, score_with_record

__all__ = ["fit", "score", "score_with_record"]
