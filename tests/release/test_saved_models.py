"""Models that a release saved open whole, with the values that they had then."""

import json
from pathlib import Path

import numpy as np
import pytest

import unpaired as up

SAVED = Path(__file__).parent / "saved"


def values(op):
    """The numbers and the words of a model, at places that it holds itself."""
    x, y = (anchors[:5] for anchors in op.anchors)
    numbers = {
        "density": op.density(x, y),
        "singular_values": op.singular_values(3),
        "singular_function": op.source_singular_functions(x, 2),
        "eigenvalues": np.abs(op.eigenvalues(3)),
        "stationary_density": op.stationary_density(y),
        "masses": op.coherent_sets(2).masses,
        "coherence": op.coherent_sets(2).coherence,
        "sample": op.sample(x, seed=0),
        "pull_back": op.pull_back(np.square, x),
        "unmatched_share": op.unmatched_share,
        "fit": [op.epsilon, op.objective, op.gap, op.history.sum(), op.p_value or -1],
        "selection": op.selection["score"],
    }
    words = [op.likelihood, op.likelihood_reason, op.lag, op.converged, op.stopped_early]
    return {name: np.asarray(part, float).tolist() for name, part in numbers.items()}, words


@pytest.mark.parametrize("path", sorted(SAVED.glob("format-*.npz")), ids=lambda path: path.stem)
def test_a_saved_model_keeps_its_values_also_when_saved_again(path, tmp_path):
    numbers, words = json.loads(path.with_suffix(".json").read_text("utf-8"))
    up.load(path).save(tmp_path / "again.npz")
    for op in (up.load(path), up.load(tmp_path / "again.npz")):
        found = values(op)
        assert found[1] == words
        for name, recorded in numbers.items():
            np.testing.assert_allclose(found[0][name], recorded, rtol=1e-6, atol=1e-9, err_msg=name)


def flow_values(flow, x):
    """The numbers of a flow at some places, and its links and tracks."""
    links, tracks = flow.links(), flow.tracks()
    numbers = {
        "step": [flow.step(x), flow.step(x, 1), flow.step(x, stream=flow.streams - 1)],
        "step_error": [flow.step_error(x), flow.step_error(x, 1)],
        "covariance": flow.covariance(x),
        "stream_shares": flow.stream_shares(x),
        "covered": flow.covered(x),
        "carry": flow.carry(x, 0, 2),
        "fit": [flow.lag, flow.steady, flow.streams, flow.converged, *flow.unmatched_share],
        **{f"links.{name}": links[name] for name in ("source", "target", "probability")},
        **{f"tracks.{name}": tracks[name] for name in ("frame", "particle")},
    }
    return {name: np.asarray(part, float).tolist() for name, part in numbers.items()}


@pytest.mark.filterwarnings("ignore::unpaired.UnpairedWarning")  # of a place outside the data
@pytest.mark.parametrize("path", sorted(SAVED.glob("flow-*.npz")), ids=lambda path: path.stem)
def test_a_saved_flow_keeps_its_field_and_its_tracks_also_when_saved_again(path, tmp_path):
    x, columns, numbers = json.loads(path.with_suffix(".json").read_text("utf-8"))
    up.load(path).save(tmp_path / "again.npz")
    for flow in (up.load(path), up.load(tmp_path / "again.npz")):
        found = flow_values(flow, x)
        assert set(columns) <= set(flow.tracks())
        for name, recorded in numbers.items():
            np.testing.assert_allclose(found[name], recorded, rtol=1e-6, atol=1e-9, err_msg=name)
