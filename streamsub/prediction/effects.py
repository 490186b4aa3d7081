"""Absorbed effects, looked up for other rows."""

from collections import Counter

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.identifiers import KeyTable, frame_keys, frame_labels
from streamsub.design.model import UnseenLevelError
from streamsub.design.variables import Variable
from streamsub.model_file.effects import Effects


class EffectFinder:
    def __init__(self, factor: Variable, effects: Effects) -> None:
        self._factor, self._table = factor, KeyTable()
        self._table.number(effects.keys)
        self._values = np.pad(effects.values, ((0, 0), (0, 1)), constant_values=np.nan)

    def known_rows(self, frame: ModelFrame, refuse_unseen: bool, counts: Counter[str]) -> ModelFrame:
        """Those whose level has an effect, which `of` then gives."""
        numbers = self._table.find(frame_keys(self._factor, frame))
        if refuse_unseen and (numbers < 0).any():
            (level,) = frame_labels(self._factor, frame, row := np.flatnonzero(numbers < 0)[:1]).to_pylist()
            raise UnseenLevelError(
                f"{self._factor.label} has the level {level!r} in {frame.locate(int(row[0]))}, which the fit "
                "never saw, so it has no effect for it. Use unseen='null' (--unseen null) to give such rows "
                "no prediction."
            )
        frame.values.stored[self._factor.key] = every = np.zeros(len(frame.batch), np.int32)
        every[slice(None) if frame.kept is None else frame.kept] = numbers
        if not (lacking := np.isnan(self._values[:, numbers]).any(axis=0)).any():
            return frame
        counts["unseen"] += (unseen := int(np.count_nonzero(numbers < 0)))
        counts["no effect"] += int(lacking.sum()) - unseen
        used = np.zeros(len(frame.batch), bool)
        used[frame.positions(np.flatnonzero(~lacking))] = True
        return frame.using(used)

    def of(self, frame: ModelFrame) -> ndarray:
        return self._values.take(frame.values[self._factor.key], axis=1)
