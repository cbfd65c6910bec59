"""Amplitudes on a grid of diffusion coefficients: the spectrum, and starts for populations."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from unpaired._types import Matrix, Vector
from unpaired.diffusion.counting.rings import VARIANCES
from unpaired.diffusion.mixture import model as at
from unpaired.diffusion.mixture.counts import Gaussians, MergedNeighbours, PairCounts, joined
from unpaired.diffusion.mixture.fit import MixtureFit
from unpaired.diffusion.mixture.model import MOST_POPULATIONS, WIDEST
from unpaired.diffusion.mixture.uncertainty import errors_of

_PER_DECADE = 10
_ABOVE = 2  # steps past the fastest population; any faster would have made a population of its own
_BLUR = 0.9  # steps of the grid; no movie resolves coefficients that are closer
_RESAMPLES = 20
_TYPICAL = MergedNeighbours(np.full((1, 1), 0.3), np.full((1, 1), 0.5))  # before any fit
_VAGUEST = 0.05  # the standard error of a share, past which faster coefficients are left out
_LOST_IN_THE_ERROR = 1 / 16  # of its variance: a start needs no slower population but 0


def starts(sample: PairCounts) -> list[Vector]:
    """Parameters to start from for one population, for two and so on; none if nothing pairs.

    They are the peaks of the best spectrum over a coarse grid of floors and decays.
    """
    (pairs, _, chance), first = sample.totals, sample.times.min()
    root = 1 / np.sqrt(np.maximum(pairs, chance) + sample.cushion)
    grid = WIDEST / 2.0 ** np.arange(1, 40)
    visible = sample.tables[0, np.searchsorted(VARIANCES, grid), 0] < 0.95
    grid = np.r_[grid[visible], 0]  # finer variances all fill the first ring
    target = _beyond_chance(pairs, chance, root)

    def trial(floor: float, decay: float) -> tuple[float, Vector, Vector, Vector, Vector]:
        shared, rates = (
            sample.blank(),
            grid[(grid > _LOST_IN_THE_ERROR * floor) | (grid == 0)] / first,
        )
        shared[[at.FLOOR, at.DECAY]] = floor, decay
        columns = _beyond_chance(_columns(sample, shared, rates, _TYPICAL), chance, root)
        amplitudes, norm = _nonnegative(columns, target)
        return norm, shared, rates, amplitudes, amplitudes * np.linalg.norm(columns, axis=1)

    decays = np.array([0, 0.15, 0.4, 0.9, 1.8]) / np.median(sample.times) * 2
    if sample.distinct_times == 1:
        best = trial(0, 0)
    else:
        best = min((trial(floor, decays[1]) for floor in grid), key=lambda found: found[0])
        best = min((trial(best[1][at.FLOOR], each) for each in decays), key=lambda found: found[0])
    _, shared, rates, amplitudes, strengths = best
    used, floor = strengths > 0, shared[at.FLOOR] + VARIANCES[1]
    peaks = np.column_stack([np.log(floor + rates * first), amplitudes, strengths**2])[used][::-1]
    found: list[Vector] = []
    while count := len(peaks):
        if count <= MOST_POPULATIONS:
            found.insert(0, start := shared.copy())
            start[at.RATES][:count] = np.maximum(np.exp(peaks[:, 0]) - floor, 0) / first
            start[at.AMPLITUDES][:count] = peaks[:, 1]
        peaks = _merged(peaks)
    return found


def one_more(fit: MixtureFit, rates: Vector) -> tuple[Vector, Vector]:
    """The amplitude that a further free population would get at each rate, and its error."""
    return amplitudes_of(fit, _fitted_columns(fit, rates).reshape(len(rates), -1))


def amplitudes_of(fit: MixtureFit, columns: Matrix) -> tuple[Vector, Vector]:
    """The multiple of each row of pairs that one scoring step would add, and its error."""
    contrasts = fit.unabsorbed(columns * fit.weights)
    norms = np.maximum(np.sum(contrasts * columns, axis=1), 0) + 1e-6
    excess = contrasts @ (fit.sample.totals[0] - fit.expected).ravel()
    return excess / norms, (errors_of(fit, fit.residuals, contrasts) + 1e-3) / norms


def with_one_more(fit: MixtureFit) -> Vector:
    """The fit's parameters, with a faint population where the residuals most ask for one."""
    grid, start = WIDEST / 2.0 ** np.arange(1, 30) / fit.sample.times.min(), fit.parameters.copy()
    amplitudes, errors = one_more(fit, grid)
    best, most = np.argmax(amplitudes / errors), 0.2 * start[at.AMPLITUDES].sum()
    start[at.RATES][fit.populations] = grid[best]
    start[at.AMPLITUDES][fit.populations] = np.clip(amplitudes[best], 1e-3, most)
    return start


def spectrum(fit: MixtureFit, rates: Vector, seed: int | None) -> tuple[Vector, Vector]:
    """Rates and their shares, whatever the populations. The first takes all slower ones.

    What the fit explains otherwise than by free diffusion at its `rates` is first taken out of the
    counts. One non-negative fit is a few spikes. The mean over resamples of the patches is as wide
    as the data leave each of them.
    """
    sample, last, shared = fit.sample, fit.sample.times.max(), fit.parameters.copy()
    amplitudes, shared[at.EXPONENT] = fit.model.amplitudes(fit.parameters), 1
    if sample.known.paired_fraction:
        amplitudes = sample.known.paired_fraction * fit.model.shares(fit.parameters)
    chance, root = sample.totals[2], np.sqrt(fit.weights).reshape(fit.expected.shape)
    variances = np.maximum(rates + shared[at.FLOOR] / last, VARIANCES[1])
    centre = max(rates.max(), variances.max() / 30)
    below = np.ceil(_PER_DECADE * np.log10(100 * centre / variances.min()))
    grid = centre * 10 ** (np.arange(-min(below, 6 * _PER_DECADE), _ABOVE + 1) / _PER_DECADE)
    columns = _fitted_columns(fit, np.r_[grid, rates], shared)
    free = sample.totals[0] - fit.expected + np.tensordot(amplitudes, columns[len(grid) :], 1)
    columns = _beyond_chance(columns[: len(grid)], chance, root)
    clear = np.linalg.norm(columns, axis=1) * amplitudes.sum() * _VAGUEST > 1
    keep = (grid < 10 ** (1.5 / _PER_DECADE) * centre) | (
        clear & (grid * sample.times.min() < WIDEST)
    )
    # The same least squares, in as many rows as there are columns.
    basis, columns = np.linalg.qr(columns[np.logical_and.accumulate(keep)].T)

    left = fit.residuals.reshape(-1, root.size)
    signs = np.random.default_rng(seed).choice([-1, 1], (_RESAMPLES, len(left)))
    noise = (signs @ (left - left.mean(axis=0))).reshape(-1, *root.shape)
    targets = _beyond_chance(free + np.r_[noise, -noise] / np.sqrt(2), chance, root) @ basis
    shares = np.sum([_nonnegative(columns.T, target)[0] for target in targets], axis=0)
    shares = np.r_[shares, 0, 0] + 1e-100
    shares[1:] = gaussian_filter1d(shares[1:], _BLUR, radius=2)
    return grid[0] * 10 ** (np.arange(len(shares)) / _PER_DECADE), shares / shares.sum()


def _fitted_columns(fit: MixtureFit, rates: Vector, shared: Vector | None = None) -> Matrix:
    near = fit.sample.near(joined(fit.steps))
    return _columns(fit.sample, fit.parameters if shared is None else shared, rates, near)


def _columns(sample: PairCounts, shared: Vector, rates: Vector, near: MergedNeighbours) -> Matrix:
    """The pairs from a free population of unit amplitude at each rate, by span and ring."""
    batch = np.tile(shared, (len(rates), 1))
    variances = sample.free_steps(batch, rates[:, None])
    steps = Gaussians(variances, sample.surviving(batch, variances))
    return sample.summed(*sample.on_rings(batch, steps, near))


def _beyond_chance(counts: Matrix, chance: Matrix, root: Matrix) -> Matrix:
    """Weighted counts, less what the background's level in each span could explain; flat."""
    counts, unit = counts * root, chance * root
    unit = unit / (np.linalg.norm(unit, axis=1, keepdims=True) + 1e-100)
    counts = counts - unit * (counts * unit).sum(axis=-1, keepdims=True)
    return counts.reshape(*counts.shape[:-2], -1)


def _nonnegative(columns: Matrix, target: Vector) -> tuple[Vector, float]:
    """Non-negative least squares. A slight ridge settles columns that are nearly the same."""
    scales = np.linalg.norm(columns, axis=1) + 1e-6
    design = np.vstack([columns.T / scales, 1e-4 * np.eye(len(scales))])
    found, norm = nnls(design, np.r_[target, 0 * scales], maxiter=100 * len(scales))
    return found / scales, norm


def _merged(peaks: Matrix) -> Matrix:
    """Rows of log variance, amplitude and weight, with the two most alike made one."""
    if len(peaks) == 1:
        return peaks[:0]
    places, amplitudes, weights = peaks.T
    likeness = np.exp(-np.square(np.diff(places)) / 4)
    k = np.argmin((1 - likeness) / (1 / weights[1:] + 1 / weights[:-1]))
    two = slice(k, k + 2)
    place = np.average(places[two], weights=weights[two])
    amplitude = amplitudes[two] @ np.exp(-np.square(places[two] - place) / 4)
    weight = weights[two].sum() + 2 * likeness[k] * np.sqrt(weights[two].prod())
    return np.vstack([peaks[:k], [place, amplitude, weight], peaks[k + 2 :]])
