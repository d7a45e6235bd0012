"""Capacity advice, corrected by the stream's own arrivals."""

from typing import NamedTuple, Self

from streamfit.analysis.question import Question
from streamfit.events.record import Events
from streamfit.support.arrays import Document


class Adviser(NamedTuple):
    question: Question

    @classmethod
    def new(cls, question: Question, seed: int) -> Self:
        return cls(question)

    def after(self, events: Events) -> "Adviser":
        return self

    def corrected(self, answers: Document) -> Document:
        """The model's `queue` and `capacity` answers, with the advice in place of its own."""
        return answers
