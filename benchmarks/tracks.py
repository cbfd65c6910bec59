"""Whole tracks: identities kept through missed detections, beside trackpy and laptrack."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

import unpaired as up
from unpaired.systems import Eddies

DATA = Path(os.environ.get("UNPAIRED_DATA", "."))
MISSED = 0.1


def dropped(table, seed):
    """Without a tenth of the rows. `first` and `last` mark the ends of each known track."""
    table = table[np.random.default_rng(seed).random(len(table)) >= MISSED]
    return table.sort_values("frame", kind="stable").reset_index(drop=True)


def eddies(seed):
    """Ghosts have the identity −1."""
    movie = Eddies().movie(40, missed=MISSED, seed=seed).rename(columns={"particle": "known"})
    ghosts = movie["known"] > movie["known"].max() - 40 * round(0.05 * Eddies().tracers)
    return movie.assign(known=movie["known"].mask(ghosts, -1))


def corridor(seed):
    table = up.read_points(DATA / "corridor" / "bi_corr_400_b_03.txt", track=True).table
    table = table[table["frame"] % 10 == seed % 10].rename(columns={"track": "known"})
    return dropped(table.assign(frame=table["frame"] // 10)[["frame", "known", "x", "y"]], seed)


def colloids(seed):
    table = pd.read_csv(DATA / "colloids" / "tracks.csv").rename(columns={"particle": "known"})
    return dropped(table[["frame", "known", "x", "y"]], seed)


def turbulence(seed):
    table = pd.read_csv(DATA / "ptv-turbulence" / "points.csv").rename(columns={"id": "known"})
    first = table["frame"].min() + 40 * (seed % 5)
    return dropped(table[table["frame"].between(first, first + 39)], seed)


def idf1(known, found):
    """The share of real points on the one track that is matched to their particle."""
    known, found = (
        pd.factorize(np.asarray(ids)[np.asarray(known) >= 0])[0] for ids in (known, found)
    )
    shared = sparse.coo_array((np.ones(len(known)), (known, found))).tocsr()
    costs = shared.copy()
    costs.data = len(known) + 1 - costs.data
    alone = sparse.eye_array(shared.shape[0]) * (len(known) + 1)
    rows, columns = min_weight_full_bipartite_matching(
        sparse.csr_matrix(sparse.hstack([costs, alone]))
    )
    matched = columns < shared.shape[1]
    return shared[rows[matched], columns[matched]].sum() / len(known)
