import pytest

from tests.backends import fuzz_programs


@pytest.fixture
def kernels_at_once():
    with fuzz_programs.kernels_at_once():
        yield
