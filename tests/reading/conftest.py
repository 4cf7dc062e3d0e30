import pytest


@pytest.fixture
def log(tmp_path):
    def write(content, encoding="utf-8"):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
