import pytest

from tmap_gpu import kernels


@pytest.fixture(params=[name for name in kernels.available() if name != "scipy"])
def compiled(request):
    return kernels.available()[request.param]


@pytest.fixture(params=[1, 3])
def threads(request):
    return request.param
