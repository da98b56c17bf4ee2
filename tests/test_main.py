"""`python -m jaxlac`."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlac.__main__ import main


def test_the_demo_beats_planning_for_mean_yields(capsys, x32):
    main(["--grades", "6", "--scenarios", "256", "--steps", "200", "--seed", "3"])
    printed, log = capsys.readouterr()
    assert not log and "makes 6 grades" in printed
    assert len(re.findall(r"^  \d +(?: +[\d.]+){5}$", printed, re.M)) == 6
    assert re.search("back end: (native|cuda)", printed)
    assert "scenarios per second" in printed
    trained, baseline, saving = np.array(re.findall(r"(\S+) ± ([\d.e+]+)", printed), float)
    assert saving[0] - saving[1] > 0.1 * baseline[0] and "simulated" in printed
    assert_allclose(baseline[0] - trained[0], saving[0], atol=0.01)
    assert len(re.findall(r"^  \d +(?: +[\d.]+){7}%$", printed, re.M)) == 6
    assert printed.split()[-2] == "total"
    assert_allclose(float(printed.split()[-1]), trained[0], rtol=0.02)


def test_the_demo_rejects_bad_flags(capsys):
    with pytest.raises(SystemExit):
        main(["--grades", "0"])
    assert "--grades: must be at least 1" in capsys.readouterr().err
