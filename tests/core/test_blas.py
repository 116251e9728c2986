"""How the core borrows SciPy's BLAS."""

import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
from helpers import run

import relayopt
from relayopt.plugin import Precoders

LARGE = relayopt.Scenario(blocks=1, users=16, relays=0, bs_antennas=16)


def blas_threads():
    """The solvers of other tests may load more copies of BLAS."""
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    ours = [pool for pool in pools if re.search("numpy|scipy", pool["filepath"])]
    return {pool["num_threads"] for pool in ours or pools}


@pytest.mark.parametrize("main_leaves_first", [False, True])
def test_solves_that_overlap_leave_blas_as_they_found_it(main_leaves_first):
    relayopt.solve(LARGE, LARGE.draw(), method="mrt")  # loads SciPy's BLAS
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    inside = []

    def first(cell):
        first_in.set()
        second_in.wait(60)
        return Precoders()

    def second(cell):
        second_in.set()
        first_out.wait(60)
        inside.append(blas_threads())
        raise ValueError

    def run_first():
        relayopt.solve(LARGE, LARGE.draw(), method=first)
        first_out.set()

    def run_second():
        first_in.wait(60)
        with pytest.raises(relayopt.PluginError):
            relayopt.solve(LARGE, LARGE.draw(), method=second)

    mine, other = (run_first, run_second) if main_leaves_first else (run_second, run_first)
    with ThreadPoolExecutor(1) as pool:  # a thread that has ended has no claim on the limit
        limit = pool.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    try:
        before = blas_threads()
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(other)
            mine()
            done.result()
        assert inside == [{1}] and blas_threads() == before
    finally:
        limit.restore_original_limits()


OTHER_SIGNATURE = """
import relayopt
from scipy.linalg import cython_lapack
cython_lapack.__pyx_capi__["zpotrf"] = cython_lapack.__pyx_capi__["dpotrf"]
s = relayopt.Scenario(blocks=1, users=16, relays=0, bs_antennas=16)
print(relayopt.solve(s, s.draw(), method="wmmse(max_steps=20)").se, flush=True)
"""


@pytest.mark.processes
def test_a_function_with_another_signature_is_not_called():
    se, said = run(sys.executable, "-c", OTHER_SIGNATURE).split("\n", 1)
    wanted = relayopt.solve(LARGE, LARGE.draw(), method="wmmse(max_steps=20)").se
    assert float(se) == pytest.approx(wanted, 1e-8) and "Plain loops take their place" in said
