"""What the values say about their own order, where a file does not say what its rows are."""

from collections.abc import Iterable, Sequence
from itertools import islice, pairwise

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Matrix

_ROWS = 5000  # of each matrix, that are looked at
_MATRICES = 50
_ERRORS = 4  # standard errors by which a sign of order must beat chance
_MEMORY = 0.5  # the correlation of successive rows at which they are more alike than different
_SORTED = 0.98  # the correlation with the row number of a column that the rows are sorted by


def reappear(pairs: Iterable[tuple[Matrix, Matrix]]) -> bool:
    """Whether the second set of each pair shows the particles of the first again.

    If the sets are unrelated, a point's nearest neighbour in both together lies in the other set
    as often as that set's size suggests. If it is seen again, nearly always.
    """
    found = expected = count = 0.0
    for pair in islice(pairs, _MATRICES):
        first, second = (side[np.isfinite(side).all(axis=1)] for side in pair)
        if len(first) > 1 and len(second):
            asked = first[:_ROWS]
            own = KDTree(first).query(asked, 2)[0][:, 1]
            found += np.count_nonzero(KDTree(second).query(asked)[0] < own)
            expected += len(asked) * len(second) / (len(first) - 1 + len(second))
            count += len(asked)
    return found - expected > max((count - expected) / 2, _ERRORS * np.sqrt(count) / 2)


def rows_are_times(matrices: Sequence[Matrix]) -> bool:
    """Whether each matrix is one trajectory, with a row for each time, and not a set of points.

    Successive rows of a trajectory are alike in some column. So are those of a sorted list, but
    only in the column that it is sorted by; and those of a lattice, but that reappears.
    """
    parts = [m[:_ROWS][np.isfinite(m[:_ROWS]).all(axis=1)] for m in matrices[:_MATRICES]]
    parts = [part.astype(float) for part in parts if len(part) > 1]
    if not parts or (count := sum(len(part) - 1 for part in parts)) < _ERRORS**2:
        return False
    rows = np.concatenate(parts)
    varying = rows.std(axis=0) > 0
    steps = np.concatenate([np.diff(part, axis=0) for part in parts])[:, varying]
    memory = 1 - (steps**2).mean(axis=0) / (2 * rows[:, varying].var(axis=0))
    alike = memory > max(_MEMORY, _ERRORS / np.sqrt(count))
    place = np.concatenate([np.linspace(0, 1, len(part)) for part in parts])
    is_sorted = any(abs(np.corrcoef(place, column)[0, 1]) > _SORTED for column in rows.T[varying])
    if not alike.any() or (is_sorted and not (alike.all() and len(alike) > 1)):
        return False
    return rows.shape[1] > 3 or not reappear(pairwise(matrices))
