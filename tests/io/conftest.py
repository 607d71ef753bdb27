import pytest

from memip_torch.io.read import read_events


@pytest.fixture
def read(tmp_path):
    """Save text or bytes under a name that says nothing of the format, and read them."""

    def read(content, **options):
        path = tmp_path / "events.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_events(path, **options)

    return read
