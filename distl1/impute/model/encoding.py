"""Categories and angles as numbers that can be averaged: indicators, and a cosine with a sine."""

from dataclasses import dataclass

import numpy as np

from distl1.impute.model.storing import Stored


@dataclass(frozen=True, kw_only=True, eq=False)
class Encoding(Stored, kind="encoding"):
    """Columns in, features out. A column of plain numbers is its own feature."""

    levels: np.ndarray  # of each column that holds the codes 0, 1, ... of categories; else 0
    circles: np.ndarray  # of each column of angles, the length of a whole turn; else 0
    starts: np.ndarray  # where that turn starts: at 0, or half a turn below it
    whole: np.ndarray  # the columns whose estimates are rounded

    @classmethod
    def of(
        cls, values: np.ndarray, coded: np.ndarray, circles: np.ndarray, discrete: bool
    ) -> "Encoding":
        is_whole = ((values == np.round(values)) | np.isnan(values)).all(axis=0)
        levels = np.where(coded, np.maximum(np.nanmax(values, axis=0) + 1, 2), 0).astype(int)
        starts = np.where(np.nanquantile(values, 0.05, axis=0) < 0, -circles / 2, 0.0)
        return cls(levels=levels, circles=circles, starts=starts, whole=is_whole & discrete)

    @property
    def columns(self) -> np.ndarray:
        """The column of each feature. Two categories need only one indicator."""
        widths = np.where(self.circles > 0, 2, np.where(self.levels > 2, self.levels, 1))
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def firsts(self) -> np.ndarray:
        """The first feature of each column."""
        return np.unique(self.columns, return_index=True)[1]

    @property
    def plain(self) -> np.ndarray:
        """The columns that are their own feature."""
        return (self.levels == 0) & (self.circles == 0)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """A category that was never seen counts as a gap."""
        columns = self.columns
        features = values[:, columns]
        for column in np.flatnonzero(~self.plain):
            own, given = columns == column, values[:, [column]]
            if count := self.levels[column]:
                indicators = given == np.arange(count)[-own.sum() :]
                features[:, own] = np.where(given < count, indicators, np.nan)
            else:
                angles = 2 * np.pi * given / self.circles[column]
                features[:, own] = np.hstack([np.cos(angles), np.sin(angles)])
        return features

    def back(self, features: np.ndarray, random: np.random.Generator | None = None) -> np.ndarray:
        """The likeliest category, or with `random` one that is drawn by its chance."""
        columns = self.columns
        values = features[:, self.firsts]
        for column in np.flatnonzero(~self.plain):
            own = features[:, columns == column]
            if circle := self.circles[column]:
                angles, start = np.arctan2(own[:, 1], own[:, 0]), self.starts[column]
                values[:, column] = start + (angles * circle / (2 * np.pi) - start) % circle
                continue
            chances = np.hstack([1 - own, own]) if own.shape[1] == 1 else own
            if random is not None:
                chances = chances.clip(0) / random.exponential(size=chances.shape)
            values[:, column] = chances.argmax(axis=1)
        return np.where(self.whole, np.round(values) + 0.0, values)

    def distances(self, first: np.ndarray, second: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Between values of these columns: round the circle, and 0 or 1 between categories."""
        apart, circles = abs(first - second), self.circles[columns]
        turns = np.divide(apart, circles, out=np.zeros_like(apart), where=circles > 0)
        apart = np.where(circles > 0, circles * abs(turns - np.round(turns)), apart)
        return np.where(self.levels[columns] > 0, apart > 0, apart)
