"""The sets of terms that are compared and averaged. A term enters or leaves whole."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import comb

from streamsub import limits
from streamsub.design.formula import Formula
from streamsub.errors import UsageError

Candidate = frozenset[int]  # positions of terms in the full formula
SEARCHES = ("nested", "forward", "all")


@dataclass(frozen=True)
class Search:
    formula: Formula
    kind: str  # one of SEARCHES, or "list"
    most_terms: int
    listed: tuple[Candidate, ...] = ()

    @classmethod
    def plan(
        cls, formula: Formula, kind: str, max_terms: int | None, listed: Sequence[Formula] = ()
    ) -> "Search":
        effects = sum(map(bool, formula.terms))
        if not effects:
            raise UsageError("There is nothing to average: the formula has no terms besides the intercept.")
        most = min(effects, max_terms or effects)
        count = {
            "all": sum(comb(effects, size) for size in range(min(most, 20) + 1)),
            "forward": sum(range(effects - most + 1, effects + 1)),
        }.get(kind, 0)
        if count > limits.CANDIDATES:
            raise UsageError(
                f"{kind!r} over {effects} terms would fit at least {count:,} models; the limit is "
                f"{limits.CANDIDATES:,}. Lower max_terms (--max-terms), or choose 'nested' or 'forward'."
            )
        positions = {frozenset(term): number for number, term in enumerate(formula.terms)}
        sets = (frozenset(positions[frozenset(term)] for term in each.terms) for each in listed)
        return cls(formula, kind, most, tuple(dict.fromkeys(sets)))

    @property
    def _base(self) -> Candidate:
        return frozenset(number for number, term in enumerate(self.formula.terms) if not term)

    @property
    def _effects(self) -> list[int]:
        return [number for number, term in enumerate(self.formula.terms) if term]

    def run(
        self, aics: Callable[[Sequence[Candidate]], Sequence[float]]
    ) -> tuple[list[Candidate], list[list[Candidate]]]:
        """The candidates and, for forward selection, the rivals of each step with its winner first."""
        if self.kind != "forward":
            return [candidate for candidate in self._fixed() if candidate], []
        path, steps = [self._base], []
        for _ in range(self.most_terms):
            rivals = [path[-1] | {term} for term in self._effects if term not in path[-1]]
            rivals = [rival for rival in rivals if self._has_margins(rival)]
            ranked = sorted(zip(aics(rivals), range(len(rivals)), strict=True))
            steps.append([rivals[number] for _, number in ranked])
            if ranked[0][0] == float("inf"):
                break
            path.append(steps[-1][0])
        return [candidate for candidate in path if candidate], steps

    def _fixed(self) -> Iterator[Candidate]:
        if self.kind == "list":
            yield from self.listed
        elif self.kind == "nested":
            yield from (self._base | set(self._effects[:size]) for size in range(1, self.most_terms + 1))
        else:
            for size in range(self.most_terms + 1):
                subsets = (self._base | set(chosen) for chosen in itertools.combinations(self._effects, size))
                yield from filter(self._has_margins, subsets)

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
