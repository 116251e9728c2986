import numpy as np
import pytest
import scipy.linalg

import relayopt
from relayopt.testing import check_plugin


def test_conformance():
    check_plugin("slnr", kind="method")


def test_each_beam_is_the_top_generalised_eigenvector():
    s = relayopt.Scenario(relays=0, blocks=1, users=3, bs_power_dbm=10)
    channels = s.draw(2)
    result = relayopt.solve(s, channels, method="slnr(users=3)")
    grams = channels.bs_ue[0].conj().swapaxes(1, 2) @ channels.bs_ue[0] / s.noise_w
    assert len(result.streams) == 6
    for stream in result.streams:
        (hop,) = stream.hops
        rest = grams.sum(0) - grams[stream.user] + np.eye(4) * 2 / hop.power_w
        top = scipy.linalg.eigh(grams[stream.user], rest)[1][:, -1]
        assert abs(np.vdot(top, hop.precoder)) == pytest.approx(np.linalg.norm(top))
