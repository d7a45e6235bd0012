import pytest


@pytest.fixture
def write(tmp_path):
    """Save text or bytes, and give the file's path."""

    def written(content):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return written
