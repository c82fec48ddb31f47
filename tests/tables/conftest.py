import pytest


@pytest.fixture
def save(tmp_path):
    """Saves lines, text or bytes, and gives the path."""

    def write(content, encoding="utf-8", name="log.csv"):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
