"""Rows that their own effects would fit perfectly, and that so say nothing of the coefficients.

As in pyfixest, singletons go first, until none is left, and then the levels that have no events. Keeping them
would alter no coefficient, but would shrink the standard errors (Correia, "Singletons, Cluster-Robust
Standard Errors and Fixed Effects: A Bad Mix").
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.absorption.gathering import check_levels
from streamsub.absorption.panel import Dropped, PanelData, PanelPart


class Pruned(NamedTuple):
    dropped: Dropped
    not_singletons: int  # rows


class _Census(NamedTuple):
    number: int
    dropped: ndarray  # by group
    rows: int
    by_level: list[ndarray]  # the rows and the events of each other factor's levels


def prune(panel: PanelData) -> Pruned:
    """The panel has no groups dropped yet."""
    levels = {each: np.zeros(len(panel.model.levels[each.key]), bool) for each in panel.others}
    needs_events = bool(panel.model.family.limits)
    while True:
        panel.dropped = Dropped((), levels)
        groups, rows = [np.zeros(0, bool)] * len(panel.partitions), 0
        totals = [np.zeros((2, len(each))) for each in levels.values()]
        for census in panel.map(partial(_count, needs_events)):
            groups[census.number], rows = census.dropped, rows + census.rows
            totals = [total + own for total, own in zip(totals, census.by_level, strict=True)]
        check_levels(panel.stored.largest, sum(map(len, groups)))
        levels = {factor: total[0] <= 1 for factor, total in zip(levels, totals, strict=True)}
        if not any((total[0] == 1).any() for total in totals):
            break
    if needs_events:
        levels = {factor: total[1] == 0 for factor, total in zip(levels, totals, strict=True)}
    return Pruned(Dropped(groups, levels), rows)


def _count(needs_events: bool, partition: PanelPart) -> _Census:
    panel, sizes = partition.panel, np.zeros(0, np.int64)
    for block in partition:
        own = np.bincount(block.of_kept(block.group), minlength=len(partition.table))
        sizes = own + np.pad(sizes, (0, len(own) - len(sizes)))
    alone, events = sizes <= 1, np.zeros(len(sizes), bool)
    by_level = [np.zeros((2, len(panel.model.levels[each.key]))) for each in panel.others]
    for block in partition:
        if alone.any():
            block.kept = ~alone[block.group] & (True if block.kept is None else block.kept)
        positive = np.flatnonzero(block.of_kept(block.y) > 0) if needs_events else np.zeros(0, int)
        events[block.of_kept(block.group)[positive]] = True
        for totals, codes in zip(
            by_level, (block.of_kept(block.codes[x]) for x in panel.others), strict=True
        ):
            totals += [np.bincount(each, minlength=totals.shape[1]) for each in (codes, codes[positive])]
    return _Census(partition.number, ~events if needs_events else alone, int(sizes[~alone].sum()), by_level)
