"""A solve runs BLAS on one thread, and leaves the user's setting as it was."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import irpnm_model as im


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_limit_lasts_as_long_as_the_outermost_solve():
    x, y, seen = im.Variable(3), im.Variable(2), []

    def nested(_):
        im.minimize(im.sum_squares(y - 1))
        seen.append(threads())
        raise ZeroDivisionError

    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        with pytest.raises(ZeroDivisionError):
            im.minimize(im.studentt(x - 2) + im.norm1(x), x0=[9, 9, 9], callback=nested)
        assert seen == [{1}] and threads() == {2}
