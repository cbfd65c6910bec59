import numpy as np
import pytest
from scipy import optimize, stats

from unpaired.inference.agreement import check_agreement, has_failed
from unpaired.inference.estimates import quantity
from unpaired.inference.optimiser import maximise
from unpaired.inference.patches import Patches, totals_by
from unpaired.inference.rivals import Rival, compare, decisive_gain, lead
from unpaired.inference.sandwich import centred, influences, margin, widest_margin


@pytest.mark.parametrize(("movies", "frames"), [(1, 1), (1, 7), (1, 500), (3, 20), (60, 10)])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_patches_hold_like_counts_however_uneven_the_points(movies, frames, dimension):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(30_000, dimension)) ** 3
    when, where = rng.integers(frames, size=30_000), rng.integers(movies, size=30_000)
    patches = Patches.of(points, when, where, shortest=2)
    counts = np.bincount(patches.label(points, when, where), minlength=len(patches))
    assert 30 <= len(patches) == len(counts) <= 60
    assert counts.min() > 0.5 * counts.mean()
    assert patches.shape[1] <= max(frames // 2, 1)


def test_a_tiles_share_of_the_box_is_that_of_even_points():
    rng = np.random.default_rng(0)
    patches, even = Patches.of(rng.beta(2, 4, (500, 2)) * [3, 1]), rng.random((200_000, 2)) * [3, 1]
    shares = patches.tile_shares(np.zeros(2), np.array([3.0, 1.0]))[0]
    np.testing.assert_allclose(shares, np.bincount(patches.label(even)) / len(even), atol=0.003)


def test_the_sandwich_interval_of_a_mean_is_students():
    values = np.random.default_rng(0).normal(size=9)
    half = margin(*influences(np.array([[9.0]]), values[:, None]))
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert half[0] == pytest.approx((high - low) / 2)


def test_intervals_cover_although_points_depend_on_their_movie():
    rng, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(300):
        means = (rng.normal(size=(6, 1, 1)) + rng.normal(size=(6, 4, 5))) / 120
        halves = margin(*centred(means.ravel())), widest_margin(means, np.ones(means.shape))
        covered += abs(means.sum()) < np.array(halves)
    assert covered[0] < 0.7 * 300 < 0.92 * 300 < covered[1]


def normals(values, labels):
    """A standard normal law, and one with a fitted mean."""
    scores = totals_by(labels, -(np.array([values, values - values.mean()]) ** 2) / 2, 40)
    return [Rival("centred", 0.0, scores[0]), Rival("shifted", values.mean(), scores[1], 1)]


def test_a_needless_parameter_is_not_claimed_and_a_needed_one_is():
    rng, labels = np.random.default_rng(0), np.arange(2000) % 40

    def claims(shift):
        outcomes = (compare(normals(rng.normal(shift, 1, 2000), labels)) for _ in range(100))
        return sum(outcome.supports(lambda rival: rival.name == "shifted") for outcome in outcomes)

    assert claims(0) == 0
    assert claims(8 / np.sqrt(2000)) >= 98


def test_what_only_one_patch_shows_is_no_lead():
    plain, odd = Rival("plain", None, np.zeros(40)), Rival("odd", None, 1e4 * np.eye(40)[0], 1)
    assert 0.9 < lead(odd, plain) < 1.1
    assert compare([odd, plain]).simplest is plain


def test_a_lead_on_held_out_scores_is_the_paired_t_test():
    first, second = np.random.default_rng(1).normal([[1.0], [0.0]], 1, (2, 6))
    found = lead(Rival("a", None, first), Rival("b", None, second))
    assert 2 * stats.norm.sf(found) == pytest.approx(stats.ttest_rel(first, second).pvalue)


def test_an_interval_spans_the_rivals_that_stand_and_no_other():
    noise = np.random.default_rng(0).normal(size=(3, 40))
    noise -= noise.mean(axis=1, keepdims=True)
    rivals = [
        Rival("simple", quantity(1, 0.9, 1.1), noise[0], 1),
        Rival("rich", quantity(2, 1.5, 2.5), noise[1] + 0.1, 3),
        Rival("wrong", quantity(9, 8, 10), noise[2] - 5, 0),
    ]
    outcome = compare(rivals)
    assert (outcome.best.name, outcome.simplest.name) == ("rich", "simple")
    assert outcome.span(lambda rival: rival.fit) == (1, 0.9, 2.5)


def parts(*values):
    return {str(k): quantity(value, value - 0.196, value + 0.196) for k, value in enumerate(values)}


def test_parts_that_agree_are_seldom_said_to_differ():
    rng, pooled = np.random.default_rng(0), quantity(0, -0.1, 0.1)
    found = [check_agreement(pooled, parts(*rng.normal(0, 0.1, 4))) for _ in range(1000)]
    assert 3 <= sum(each.differ for each in found) <= 20
    assert stats.kstest([each.p_value for each in found], "uniform").pvalue > 0.01


def test_a_fit_with_many_numbers_raises_no_more_false_alarms():
    rng, pooled = np.random.default_rng(0), quantity(0, -0.1, 0.1)
    alarms = sum(
        any(check_agreement(pooled, parts(*halves), numbers=8).differ for halves in fit)
        for fit in rng.normal(0, 0.1, (500, 8, 2))
    )
    assert 1 <= alarms <= 12  # of 5 expected, where 8 separate tests would raise 39


def test_parts_that_differ_widen_the_interval():
    pooled = quantity(1.5, 1.4, 1.6)
    assert check_agreement(pooled, parts(1, 2)).widened == pytest.approx((1.5, 0.804, 2.196))
    assert check_agreement(pooled, parts(1, 2), slight=1.5).agree
    above = check_agreement(pooled, parts(3, 3.05, 2.95))
    assert above.outside and not above.differ and above.widened.high > 3
    movies = np.linspace(0.5, 2.5, 12)
    spread = check_agreement(pooled, parts(*movies), replicates=True).widened
    assert spread[1:] == pytest.approx(stats.ttest_1samp(movies, 0).confidence_interval())


def test_an_interval_of_no_width_is_a_failed_fit():
    assert has_failed(quantity(11.3, 11.3, 11.3)) and has_failed(quantity(np.nan, 0, 1))
    assert not has_failed(quantity(0, 0, np.inf))


@pytest.mark.parametrize("most", [np.inf, 0.5])
def test_the_optimiser_agrees_with_scipy_in_any_units(most):
    rng, units = np.random.default_rng(0), np.array([1, 1e-4, 1e3])
    design = rng.normal(size=(500, 3))
    counts = rng.poisson(np.exp(design @ [0.8, -0.3, 0.2]))
    bounds = np.array([[-5, min(most, 5)], [-5, 5], [-5, 5]])

    def total(at):
        return counts @ design @ (at / units) - np.exp(design @ (at / units)).sum()

    def expansion(at):
        means, rows = np.exp(design @ (at / units)), design / units
        return total(at), (counts - means) @ rows, rows.T * means @ rows

    found = maximise(total, expansion, np.zeros(3), bounds * units[:, None], tol=1e-8)
    peer = optimize.minimize(lambda at: -total(at * units), np.zeros(3), bounds=bounds)
    assert found.converged
    np.testing.assert_allclose(found.parameters / units, peer.x, atol=1e-4)
    assert not maximise(total, expansion, np.zeros(3), bounds, max_steps=0).converged


def test_the_decisive_gain_is_where_a_mean_of_normal_points_leads_by_two():
    points = np.random.default_rng(0).normal(size=4000)
    points = (points - points.mean()) / points.std()
    mean = np.sqrt(2 * decisive_gain(1) / len(points))
    free = Rival("free", None, -(points**2) / 2, 1)
    assert lead(free, Rival("zero", None, -((points + mean) ** 2) / 2)) == pytest.approx(
        2, abs=0.01
    )
