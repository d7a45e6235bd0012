"""Fitting, scoring and decoding a whole record: the clock stage, then the estimators."""

from streamfit.batch.decoding import decode
from streamfit.batch.fitting import fit
from streamfit.batch.scoring import score, score_with_record

__all__ = ["decode", "fit", "score", "score_with_record"]
