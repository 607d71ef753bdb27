import json
import math
import os
import pickle
import random
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from reference import random_events, random_layer

from memip_torch import HawkesExpBasis, load
from memip_torch.errors import InputError
from memip_torch.model.storage import FORMAT_VERSION, write_model

NAMES = ["<b>", "=1+1", 'naïve "名"\n', ""]
EVERYTHING = {"link": "softplus", "link_scale": [1, 2, 3, 4], "period": 2.5, "learn_rates": True, "origin": -1.0}
ODD_VALUES = [None, True, -1, 0, 1, 2.5, 10**9, 10**30, 1e308, math.nan, math.inf, "", "x", [], [10**9], [[]], {"a": 1}]
DTYPES = ["BOOL", "U8", "I64", "U64", "F16", "BF16", "F32", "F8_E4M3", "F8_E8M0", "F4", "F6_E2M3", "C64", "F128"]


@pytest.fixture
def path(tmp_path):
    random_layer(0, **EVERYTHING).save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def parts(content):
    (length,) = struct.unpack("<Q", content[:8])
    return json.loads(content[8 : 8 + length]), content[8 + length :]


def packed(header, data):
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text + data


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "options", [{}, EVERYTHING, {"repeats": False, "floor": 0.1, "rates": [0.1, 1, 10], "baseline_rates": [0.0, 0.3]}]
)
def test_a_saved_layer_comes_back_bit_for_bit(tmp_path, options, dtype):
    layer = random_layer(1, type_names=NAMES, time_unit="h", **options).to(dtype)
    if layer.log_rate_shift is not None:
        layer.log_rate_shift.data += 0.3
    layer.save(tmp_path / "new" / "folder" / "model")
    loaded = load(str(tmp_path / "new" / "folder" / "model"))
    assert (loaded.type_names, loaded.time_unit, loaded.settings()) == (NAMES, "h", layer.settings())
    torch.testing.assert_close(loaded.state_dict(), layer.state_dict(), rtol=0, atol=0)
    assert dict(loaded.named_parameters()).keys() == dict(layer.named_parameters()).keys()
    events = random_events(0)
    events.type_names[:] = NAMES
    assert torch.equal(loaded(events), layer(events))


def test_a_loaded_layer_outlives_its_file(path):
    loaded = load(path)
    path.write_bytes(b"")
    assert torch.equal(loaded.X, random_layer(0).X)


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "Disk full"), InputError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, failure, raised):
    def fail(descriptor):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        HawkesExpBasis(2).save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.parametrize("place", ["model.safetensors/inside", "folder", "x" * 300, "a\0b"], ids=range(4))
def test_a_place_that_holds_no_file_is_named(path, place):
    (path.parent / "folder").mkdir()
    with pytest.raises(InputError, match="Can't write"):
        HawkesExpBasis(1).save(path.parent / place)
    with pytest.raises(InputError, match="no model file"):
        load(path.parent / place)
    assert len(list(path.parent.iterdir())) == 2


def test_a_later_format_asks_for_an_upgrade(path):
    header, data = parts(path.read_bytes())
    header["__metadata__"] |= {"version": str(FORMAT_VERSION + 1), "settings": "laid out in some new way"}
    path.write_bytes(packed(header, data))
    with pytest.raises(InputError, match="Upgrade"):
        load(path)


def test_other_files_are_refused_and_a_pickle_is_not_run(path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (path.parent / "ran",)

    for content in pickle.dumps(Trap()), safetensors.torch.save({"X": torch.ones(1)}), b"", path.read_bytes()[:-1]:
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a whole memip-torch model"):
            load(path)
    assert not (path.parent / "ran").exists()


@pytest.mark.parametrize(("name", "value"), [("X", math.nan), ("initial_rates", -1.0), ("link_scale", 0.0)])
def test_impossible_parameters_are_refused(path, name, value):
    layer = load(path)
    layer.state_dict()[name].view(-1)[0] = value
    write_model(path, layer.settings(), layer.state_dict())
    with pytest.raises(InputError, match="damaged"):
        load(path)


def damaged_files(content):
    """Random bytes, cuts and changed bytes; then well-formed files with each field of the header in turn made odd."""
    rng, (header, data) = random.Random(0), parts(content)
    metadata = header["__metadata__"]
    settings, tensors = json.loads(metadata["settings"]), safetensors.torch.load(content)

    def with_settings(tensors=tensors, **changes):
        return safetensors.torch.save(tensors, metadata | {"settings": json.dumps(settings | changes)})

    for _ in range(200):
        place = rng.randrange(len(content))
        yield rng.randbytes(rng.randrange(64))
        yield content[:place]
        yield content[:place] + rng.randbytes(1) + content[place + 1 :]
    yield struct.pack("<Q", 2**62) + content[8:]
    for value in ODD_VALUES:
        yield packed(value, data)
        yield from (with_settings(**{name: value}) for name in [*settings, "alpha", "rates", "unknown"])
        yield from (packed(header | {"X": header["X"] | {name: value}}, data) for name in header["X"])
        for name in metadata:
            yield packed(header | {"__metadata__": metadata | {name: json.dumps(value)}}, data)
    yield packed(header | {"__metadata__": metadata | {"settings": "[" * 10**5}}, data)
    for name in tensors:
        yield with_settings({key: tensor for key, tensor in tensors.items() if key != name})
        yield from (with_settings(tensors | {name: torch.ones(shape)}) for shape in [(), (0,), (7,), (10**9, 0)])
        for dtype in DTYPES:
            *rows, last = header[name]["shape"]
            for widening in 1, 2, 4, 8, 16:
                entry = header[name] | {"dtype": dtype, "shape": [*rows, last * widening]}
                yield packed(header | {name: entry}, data)
    # Tensors of no bytes, whose shapes agree with a huge layer.
    yield with_settings(tensors | {"X": torch.ones(10**6, 10**6 + 1, 0)}, num_types=10**6, order=0, harmonics=0)
    yield with_settings(tensors | {"X": torch.ones(0, 1, 10**10)}, num_types=0, order=10**10, harmonics=0)


def fuzz(path):
    """Load every damaged file, and print how many loaded, how many were refused, and the peak memory's growth."""
    import resource

    content, loaded, refused = path.read_bytes(), 0, 0
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for damaged in damaged_files(content):
        path.write_bytes(damaged)
        try:
            layer = load(path)
        except InputError:
            refused += 1
        else:
            assert layer.kernel([1.0]).shape == (4, 4, 1)
            assert layer.X.isfinite().all()
            loaded += 1
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print(loaded, refused, growth * (1 if sys.platform == "darwin" else 1024))


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_any_damage_gives_a_model_or_a_refusal_in_bounded_time_and_memory(path):
    # In its own process, where a crash or a hang can be seen and the peak of memory is the loader's.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, __file__, path], env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    loaded, refused, growth = map(int, run.stdout.split())
    assert 50 < loaded < refused
    assert growth < 200e6


if __name__ == "__main__":
    fuzz(Path(sys.argv[1]))
