"""From a model's columns to those of the same formula with other levels."""

from functools import cache, partial
from typing import Any

from scipy import sparse

from streamsub.design.indicators import Indicators
from streamsub.design.model import Model


def recoding(source: Model, target: Model) -> Any:
    """The sparse M for which the target's internal columns are the source's times M, on any row that has
    only levels of both. So M turns the target's coefficients into the source's."""
    indicators = cache(partial(Indicators, source.layout, source.levels))
    codes = {key: {level: code for code, level in enumerate(levels)} for key, levels in source.levels.items()}
    entries: list[tuple[int, int, float]] = []
    for block in target.layout.blocks:
        for column, cell in zip(block.columns, block.cells, strict=True):
            own = {each: codes[each.key].get(target.levels[each.key][code], -1) for each, code in cell}
            if -1 not in own.values():
                found = indicators(block.numeric).of(frozenset(own.items()))
                if found is None:
                    raise ValueError(f"The same formula no longer spans {target.layout.names[column]}")
                entries += [(row, column, value) for row, value in found.items()]
    rows, columns, values = zip(*entries, strict=True)
    change = sparse.csr_array((values, (rows, columns)), (source.width, target.width))
    single = source.to_internal @ change @ target.to_user
    return sparse.kron(sparse.eye_array(source.family.predictors), single, format="csr")
