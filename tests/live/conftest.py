import pytest

from tests.support.servers import Nats


@pytest.fixture
def broker(tmp_path):
    with Nats(tmp_path / "nats") as server:
        yield server
