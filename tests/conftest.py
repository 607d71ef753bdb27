import pytest

from memip_torch.model import memory


@pytest.fixture
def small_cache(monkeypatch):
    """A function that pretends a CPU whose cache holds so many numbers, so that small inputs take many chunks."""
    return lambda numbers: monkeypatch.setattr(memory, "CACHED_NUMBERS", numbers)
