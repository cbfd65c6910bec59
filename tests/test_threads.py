"""Work that is shared between the caller and its helping threads."""

import threading

import pytest

from unpaired._compile import THREADS, reserving, thread_map


def test_nested_maps_keep_their_order():
    def row(k):
        return thread_map(lambda j: 10 * k + j, range(5))

    assert thread_map(row, range(7)) == [[10 * k + j for j in range(5)] for k in range(7)]


@pytest.mark.skipif(THREADS < 2, reason="needs a second core")
def test_an_error_of_a_helper_reaches_the_caller_and_frees_the_thread():
    caller, both = threading.get_ident(), threading.Barrier(2, timeout=30)

    def job(_):
        both.wait()
        return 1 / (threading.get_ident() == caller)

    for _ in range(3):
        with pytest.raises(ZeroDivisionError):
            thread_map(job, range(2))


def test_with_no_free_core_the_caller_does_everything():
    with reserving(THREADS):
        assert set(thread_map(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}
