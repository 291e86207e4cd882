import pytest

from tests.support.observed import observations, plain_day


@pytest.fixture(scope="session")
def seen():
    return observations(plain_day())
