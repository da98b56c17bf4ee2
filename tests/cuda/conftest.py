import emulation
import numpy as np
import pytest


@pytest.fixture(scope="session")
def stand_in():
    """backend="cuda" runs on the interpreter of PTX from here on."""
    return emulation.install()


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param
