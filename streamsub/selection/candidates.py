"""The sets of terms that are compared and averaged. A term enters or leaves whole."""

import abc
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import comb
from typing import ClassVar, NamedTuple

from streamsub import limits
from streamsub.design.formula import Formula
from streamsub.errors import UsageError

Candidate = frozenset[int]  # positions of terms in the full formula
Aics = Callable[[Sequence[Candidate]], Sequence[float]]


class Found(NamedTuple):
    candidates: list[Candidate]
    steps: Sequence[Sequence[Candidate]] = ()  # the rivals at each choice on the way, its winner first


@dataclass(frozen=True)
class Search(abc.ABC):
    formula: Formula
    max_terms: int | None = None
    listed: Sequence[Formula] = ()

    name: ClassVar[str]

    def __post_init__(self) -> None:
        if not self._effects:
            raise UsageError("There is nothing to average: the formula has no terms besides the intercept.")
        if (count := self.count()) > limits.CANDIDATES:
            raise UsageError(
                f"{self.name!r} over {len(self._effects)} terms would fit at least {count:,} models; the "
                f"limit is {limits.CANDIDATES:,}. Lower max_terms (--max-terms), or choose 'nested' or "
                "'forward'."
            )

    def count(self) -> int:
        """At least how many models it fits."""
        return len(self.listed) or self._most

    @abc.abstractmethod
    def run(self, aics: Aics) -> Found: ...

    @property
    def _base(self) -> Candidate:
        return frozenset(number for number, term in enumerate(self.formula.terms) if not term)

    @property
    def _effects(self) -> list[int]:
        return [number for number, term in enumerate(self.formula.terms) if term]

    @property
    def _most(self) -> int:
        return min(len(self._effects), self.max_terms or len(self._effects))

    def _has_margins(self, candidate: Candidate) -> bool:
        """An interaction needs those of its lower-order terms that the full formula has."""
        terms = self.formula.terms
        interactions = [set(terms[number]) for number in candidate if len(terms[number]) > 1]
        return not any(
            set(term) < interaction
            for interaction in interactions
            for number, term in enumerate(terms)
            if number not in candidate
        )


class Listed(Search):
    name = "list"

    def run(self, aics: Aics) -> Found:
        positions = {frozenset(term): number for number, term in enumerate(self.formula.terms)}
        sets = (frozenset(positions[frozenset(term)] for term in each.terms) for each in self.listed)
        return Found(list(dict.fromkeys(sets)))


class Nested(Search):
    name = "nested"

    def run(self, aics: Aics) -> Found:
        return Found([self._base | set(self._effects[:size]) for size in range(1, self._most + 1)])


class Forward(Search):
    name = "forward"

    def count(self) -> int:
        return sum(len(self._effects) - step for step in range(self._most))

    def run(self, aics: Aics) -> Found:
        path, steps = [self._base], []
        for _ in range(self._most):
            rivals = [path[-1] | {term} for term in self._effects if term not in path[-1]]
            rivals = [rival for rival in rivals if self._has_margins(rival)]
            ranked = sorted(zip(aics(rivals), range(len(rivals)), strict=True))
            steps.append([rivals[number] for _, number in ranked])
            if ranked[0][0] == float("inf"):
                break
            path.append(steps[-1][0])
        return Found([candidate for candidate in path if candidate], steps)


class AllSubsets(Search):
    name = "all"

    def count(self) -> int:
        """Subsets up to a size that is already past the limit, which keeps the number short."""
        return sum(
            comb(len(self._effects), size)
            for size in range(min(self._most, limits.CANDIDATES.bit_length()) + 1)
        )

    def run(self, aics: Aics) -> Found:
        chosen = (
            each for size in range(self._most + 1) for each in itertools.combinations(self._effects, size)
        )
        return Found([each for each in map(self._base.union, chosen) if each and self._has_margins(each)])


SEARCHES: dict[str, type[Search]] = {each.name: each for each in (Nested, Forward, AllSubsets)}
