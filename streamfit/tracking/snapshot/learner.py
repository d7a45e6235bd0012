"""The learner in a snapshot: its window, its estimator, and what it knows of changes."""

import json
from functools import lru_cache

import numpy as np

from streamfit.estimation.families import family_of
from streamfit.estimation.online.plain import Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.likelihood.blocks import layout_of
from streamfit.model.chain import Model
from streamfit.model.family import Family
from streamfit.model.kinds import KINDS
from streamfit.support.arrays import Document, Floats
from streamfit.tracking.changes.regimes import Cusums, Regime
from streamfit.tracking.learning.fitter import plain_gains
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.learning.phase_order import PhaseOrder
from streamfit.tracking.learning.scores import Scores
from streamfit.tracking.learning.window import Window
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot.records import read_all_events, write_events
from streamfit.tracking.snapshot.section import Section

# The stored name of each row of `Scaled.figures`.
_ITERATE_KEYS = ("memory_limit", "memory", "variance", "recent_advantage", "margin")


def write_learner(learner: Learner) -> Document:
    scores, regime = learner.scores, learner.regime
    return {
        "kind": learner.kind.name,
        "block": learner.block,
        "events": learner.events,
        "refitted_at": learner.refitted,
        "fits": learner.fits,
        **({"trusts_start": True} if learner.trusts_start else {}),
        "window": {
            "parts": [write_events(part) for part in learner.window.parts],
            "total": learner.window.total,
        },
        "scores": {
            "loglik": scores.loglik,
            "gaps": scores.gaps,
            "recent_logliks": [float(loglik) for loglik, _ in scores.recent],
            "recent_gaps": [gaps for _, gaps in scores.recent],
        },
        "regime": {
            "began": regime.began,
            "refit_at": regime.refit_at,
            "unsettled": regime.unsettled,
            "afresh_at": regime.afresh_at,
            "unseen": regime.unseen,
        },
        "model": _write_model(learner),
    }


def read_learner(stored: Section, settings: TrackerSettings) -> Learner:
    learner = Learner(settings, KINDS[stored.choice("kind", list(KINDS))], stored.count("block", 1))
    learner.events, learner.refitted, learner.fits = map(stored.count, ("events", "refitted_at", "fits"))
    learner.trusts_start = stored.has("trusts_start") and stored.typed("trusts_start", bool)
    stored.require(
        settings.init is not None or not learner.trusts_start, "trusts_start", "unset with no init"
    )

    saved = stored.section("window")
    parts = tuple(read_all_events(saved, "parts"))
    held = sum(len(part.gaps) for part in parts)
    saved.require(len({part.marks is None for part in parts}) <= 1, "parts", "all of one form")
    learner.window = Window(parts, held, saved.count("total", held))

    saved = stored.section("scores")
    logliks = saved.list_of("recent_logliks", float)
    recent = tuple(zip(logliks, saved.list_of("recent_gaps", int, len(logliks)), strict=True))
    learner.scores = Scores(saved.number("loglik"), saved.count("gaps"), recent)

    saved = stored.section("regime")
    began = saved.count("began", 0, learner.window.total + settings.window)
    learner.regime = Regime(began, *map(saved.count, ("refit_at", "unsettled", "afresh_at", "unseen")))
    if stored.has("model"):
        _read_model(stored.section("model"), learner)
    return learner


def _write_model(learner: Learner) -> Document | None:
    family, estimator = learner.family, learner.estimator
    if family is None or estimator is None:
        return None
    stored: Document = {
        "pattern": family.pattern.to_document(),
        # The kernels pad a filter with zeros, to a width that is no part of the format.
        "filters": None if estimator.filters is None else estimator.filters[:, : max(family.phases)],
        "last_distinct_rates": learner.phase_order.last_distinct,
        "phases_were_alike": learner.phase_order.were_alike,
    }
    if isinstance(estimator, Plain):
        steps = {"blocks": estimator.blocks, "events": estimator.memory}
        return stored | {"plain": {"iterate": estimator.iterate, "mean": estimator.mean, **steps}}
    scaled = {
        "iterates": estimator.iterates,
        "exposures": estimator.exposures,
        **dict(zip(_ITERATE_KEYS, estimator.figures, strict=True)),
        "information": estimator.information,
        "information_blocks": estimator.information_blocks,
        "leader": estimator.leader,
        "cusums": list(learner.cusums.sums),
        "cusum_events": list(learner.cusums.events),
    }
    return stored | {"scaled": scaled}


def _read_model(stored: Section, learner: Learner) -> None:
    family = learner.family = _family_with(json.dumps(stored.section("pattern").values))
    stored.require(family.kind == learner.kind, "pattern", "of the stream's kind")
    distinct = stored.rates("last_distinct_rates", family.size) if stored.has("last_distinct_rates") else None
    learner.phase_order = PhaseOrder(distinct, stored.typed("phases_were_alike", bool))
    if learner.settings.estimator == "plain":
        saved = stored.section("plain")
        learner.estimator = Plain(
            plain_gains(learner.settings),
            saved.rates("iterate", family.size),
            saved.rates("mean", family.size),
            _read_filters(stored, family, 2) if stored.has("filters") else None,
            saved.count("blocks"),
            saved.number("events"),
        )
        return
    saved = stored.section("scaled")
    iterates, information = (
        saved.rates("iterates", None, family.size),
        saved.array("information", np.float64, None, None),
    )
    count = len(iterates)
    saved.require(information.shape in ((0, 0), (family.size,) * 2), "information", "one row a rate")
    saved.require(saved.number("information_blocks") > 0, "information_blocks", "above zero")
    learner.estimator = Scaled(
        iterates,
        saved.array("exposures", np.float64, count, family.size),
        _read_filters(stored, family, count),
        np.array([saved.array(key, np.float64, count) for key in _ITERATE_KEYS]),
        information,
        saved.number("information_blocks"),
        saved.count("leader", 0, count - 1),
    )
    sums = saved.list_of("cusums", float)
    saved.require(len(sums) in (0, count), "cusums", "one for each iterate")
    learner.cusums = Cusums(tuple(sums), tuple(saved.list_of("cusum_events", int, len(sums))))


@lru_cache
def _family_with(pattern: str) -> Family:
    """Most streams have the same pattern, and checking one is slow."""
    return family_of(Model.from_document(json.loads(pattern)))


def _read_filters(stored: Section, family: Family, count: int) -> Floats:
    filters = np.zeros((count, len(layout_of(family).width)))
    filters[:, : max(family.phases)] = stored.array("filters", np.float64, count, max(family.phases))
    return filters
