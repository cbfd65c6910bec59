"""EMML: multiplicative descent over a product of simplices, with momentum.

Every fit in the package steps a `Descent`. The caller supplies the objective and its ascent
(minus its gradient) at `Descent.point`, so any likelihood that EM can fit is served.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import kl_div

from unpaired._advice import Option, advice
from unpaired._compile import compiled
from unpaired._errors import InputError, warn
from unpaired._types import Indices, Matrix, Vector
from unpaired.data.points import as_numbers

UNCONSTRAINED = -1.0
"""As a cell's mass: its entries may sum to anything, and each costs 1 in the objective."""

_FLOOR = 1e-14  # share of its cell below which no entry falls, so that it can grow back


class Descent:
    """The state of EMML on entries that are grouped into cells of fixed mass.

    `point` is a 2-D array whose row r lies in cell `cells[r]`. Entries that start at zero stay
    there. Without `accelerate`, each step is the paper's Algorithm 2, and is monotone.
    """

    def __init__(self, start: Matrix, cells: Indices, masses: Vector, accelerate: bool = True):
        self.masses, self.accelerate = np.array(masses, np.float64), accelerate
        self._objective, self._run = np.inf, 0
        self.replace(start, start, cells)

    def replace(self, point: Matrix, plain: Matrix, cells: Indices) -> None:
        """Go on with other entries. `plain` is the last iterate before momentum was added."""
        self.cells = np.array(cells, np.int64)
        self.point = np.array(point, np.float64, order="C")
        self.plain = np.array(plain, np.float64, order="C")
        for values in (self.point, self.plain):
            _normalise(values, self.cells, self.masses)
        self._objective = np.inf

    def levels(self, ascent: Matrix) -> tuple[Vector, Vector, Vector]:
        """Each cell's mass, and the mean and the largest of its ascent. Optimal if they agree."""
        mass, weighted, top = _cell_sums(self.point, ascent, self.cells, len(self.masses))
        mean = np.divide(weighted, mass, out=np.ones(len(mass)), where=mass > 0)
        return mass, np.where(self.masses == UNCONSTRAINED, 1.0, mean), top

    def gap(self, ascent: Matrix) -> float:
        """Bound how far a convex objective lies above its minimum.

        No feasible point can beat the best vertex of the objective's linearisation.
        """
        mass, mean, top = self.levels(ascent)
        return float(mass @ np.abs(top - mean))

    def step(self, objective: float, ascent: Matrix, noise: float = 0.0) -> None:
        """Move on from `point`. Momentum restarts if the objective rose by more than `noise`."""
        if self._run > 1 and not objective <= self._objective + noise:
            self.point, self._run = self.plain.copy(), 0
            return
        momentum = self._run / (self._run + 3) if self.accelerate else 0.0
        self._objective, self._run = objective, self._run + self.accelerate
        self.point = self.point * (ascent + 1e-30)  # a cell that no data bears on stays as it is
        _normalise(self.point, self.cells, self.masses)
        _extrapolate(self.point, self.plain, momentum)
        if momentum:
            _normalise(self.point, self.cells, self.masses)


@dataclass(frozen=True)
class EMMLResult:
    """A minimiser `x` of KL(b | Ax), and how it was reached.

    `gap` bounds `objective` minus its minimum, in units of sum(b). `history` holds the objective
    at every step.
    """

    x: Vector
    objective: float
    gap: float
    converged: bool
    history: Vector


def emml(
    A: Any,
    b: ArrayLike,
    partition: ArrayLike | None = None,
    masses: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    tol: float = 1e-6,
    max_steps: int = 10_000,
    accelerate: bool = True,
) -> EMMLResult:
    """Minimise KL(b | Ax) over x ≥ 0 in which each cell of a partition has a given sum.

    Args:
        A: a non-negative matrix, dense or sparse, or a `LinearOperator`. Within each cell its
            columns must have the same sum. Keep the rows where b is zero.
        b: the non-negative observations.
        partition: the cell of each entry of x, numbered from 0. By default there is one cell.
        masses: the sum of each cell. By default the cells share a total of 1 equally.
        start: a positive first iterate.
        tol: the duality gap to reach.
        accelerate: False takes the paper's plain steps, which never raise the objective.
    """
    operator, observed, cells, totals = _checked_problem(A, b, partition, masses)
    check_stopping(tol, max_steps)
    first = np.ones(len(cells)) if start is None else as_numbers(start, "start")
    if first.shape != cells.shape or not (np.isfinite(first) & (first > 0)).all():
        raise InputError(f"start must be {len(cells)} positive numbers, one for each column of A.")
    descent = Descent(first[:, None], cells, totals, accelerate)
    history = []
    for step in range(max_steps + 1):
        x = descent.point[:, 0]
        predicted = operator.matvec(x)
        ratios = np.divide(observed, predicted, out=np.zeros(len(observed)), where=observed > 0)
        ascent = np.array(operator.rmatvec(ratios) / observed.sum(), np.float64)[:, None]
        history.append(float(kl_div(observed, predicted).sum()))
        gap = descent.gap(ascent)
        if gap <= tol or step == max_steps:
            break
        descent.step(history[-1], ascent, noise=1e-14 * observed.sum())
    if not gap <= tol:
        warn(f"EMML stopped after {max_steps} steps at gap {gap:.2g}. Raise max_steps or tol.")
    return EMMLResult(x, history[-1], gap, gap <= tol, np.array(history))


def check_stopping(tol: float, max_steps: int) -> None:
    """Refuse a stopping rule that cannot be followed."""
    if not isinstance(tol, float | int | np.number) or not 0 < tol < np.inf:
        raise InputError(f"tol is {tol!r}. Give a positive gap, such as 1e-4.")
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise InputError(
            advice("give ", Option("max_steps"), f" a whole number of steps, not {max_steps!r}.")
        )


def _checked_problem(
    A: Any, b: ArrayLike, partition: ArrayLike | None, masses: ArrayLike | None
) -> tuple[LinearOperator, Vector, Indices, Vector]:
    if not isinstance(A, LinearOperator):
        A = A.tocsr().astype(np.float64) if issparse(A) else as_numbers(A, "A")
        entries = A.data if issparse(A) else A
        if A.ndim != 2 or 0 in A.shape or not (np.isfinite(entries) & (entries >= 0)).all():
            raise InputError("A must be a matrix of finite entries, none of them negative.")
    operator, observed = aslinearoperator(A), as_numbers(b, "b")
    rows, columns = operator.shape
    if observed.shape != (rows,) or not (observed.min() >= 0 and 0 < observed.sum() < np.inf):
        raise InputError(f"b must be {rows} finite, non-negative numbers, not all of them zero.")
    if not (operator.matvec(np.ones(columns))[observed > 0] > 0).all():
        raise InputError("a row of A is zero where b is not, so no x explains b. Remove that row.")
    cells = np.zeros(columns, int) if partition is None else np.asarray(partition)
    if cells.shape != (columns,) or cells.dtype.kind not in "iu" or cells.min() < 0:
        raise InputError(f"partition must give each of A's {columns} columns a cell: 0, 1, 2, …")
    sizes = np.bincount(cells)
    totals = np.full(len(sizes), 1 / len(sizes)) if masses is None else as_numbers(masses, "masses")
    if totals.shape != sizes.shape or not (np.isfinite(totals) & (totals > 0) & (sizes > 0)).all():
        raise InputError(f"the {len(sizes)} cells each need a column and a positive mass.")
    sums = operator.rmatvec(np.ones(rows))
    if not np.allclose(sums, (np.bincount(cells, sums) / sizes)[cells], rtol=1e-5, atol=0):
        raise InputError(
            f"A's columns sum to between {sums.min():g} and {sums.max():g}, but within a cell "
            "the sums must agree. Normalise the columns, and keep the rows where b is zero."
        )
    return operator, observed, cells, totals


@compiled
def _cell_sums(
    point: Matrix, ascent: Matrix, cells: Indices, count: int
) -> tuple[Vector, Vector, Vector]:
    mass, weighted, top = np.zeros(count), np.zeros(count), np.zeros(count)
    for row in range(len(cells)):
        total, product, largest = 0.0, 0.0, top[cells[row]]
        for column in range(point.shape[1]):
            total += point[row, column]
            product += point[row, column] * ascent[row, column]
            largest = max(largest, ascent[row, column])
        mass[cells[row]] += total
        weighted[cells[row]] += product
        top[cells[row]] = largest
    return mass, weighted, top


@compiled
def _normalise(values: Matrix, cells: Indices, masses: Vector) -> None:
    sums = np.zeros(len(masses))
    for row in range(len(cells)):
        total = 0.0
        for column in range(values.shape[1]):
            total += values[row, column]
        sums[cells[row]] += total
    for row in range(len(cells)):
        mass, total = masses[cells[row]], sums[cells[row]]
        scale = mass / total if mass >= 0 and total > 0 else 1.0
        for column in range(values.shape[1]):
            value = values[row, column] * scale
            values[row, column] = max(value, _FLOOR * abs(mass)) if value > 0 else 0.0


@compiled
def _extrapolate(point: Matrix, plain: Matrix, momentum: float) -> None:
    """Momentum on log x: multiply by (new / old)^momentum, in a rational form with no exp."""
    news, olds = point.reshape(-1), plain.reshape(-1)
    for i in range(len(news)):
        new, old = news[i], olds[i]
        olds[i] = new
        total, rise = new + old + 1e-300, momentum * (new - old)
        news[i] = new * (total + rise) / (total - rise)
