import unpaired as up
from unpaired.geometry import cells, rows
from unpaired.geometry.precompile import compile_search
from unpaired.solvers import all_pairs, cycles
from unpaired.transfer.engine import tile_products
from unpaired.transfer.engine.precompile import compile_loops


def test_the_second_process_compiles_the_types_that_a_fit_uses():
    batches = up.systems.TorusJump().sample(30, 6)
    for likelihood in ("independent", "matching"):
        up.fit(batches, up.Torus(1), epsilon=0.02, likelihood=likelihood, tol=0.05)
    loops = [all_pairs._propagate, cycles._cycles, rows.systematic_draws, rows.row_products]
    loops += [tile_products.independent_sums, tile_products.pair_densities]
    loops += [tile_products.pair_gradient]
    before = [len(loop.signatures) for loop in loops]
    compile_loops(one_to_one=True)
    assert [len(loop.signatures) for loop in loops] == before


def test_the_search_that_is_compiled_ahead_is_the_one_that_a_fit_uses():
    up.fit_displacement(up.Batches.from_frames(up.systems.brownian_movie(50, 10, 0.1)))
    before = list(cells._close_pairs.signatures)
    compile_search()
    assert cells._close_pairs.signatures == before
