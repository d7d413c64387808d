import pytest

from tests.support.monitor import free_tcp_port


@pytest.fixture
def watched(make_fleet):
    """A fleet's folder, and the URL that its wayside will serve."""
    folder, port = make_fleet(), free_tcp_port()
    with (folder / "wayside.toml").open("a") as file:
        file.write(f'\n[monitor]\naddress = "127.0.0.1:{port}"\n')
    return folder, f"http://127.0.0.1:{port}"
