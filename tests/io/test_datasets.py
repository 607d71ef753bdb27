"""The named data sets: their protocols, their caches, and downloads from a server on this machine."""

import gzip
import hashlib
import json
import math
import os
import random
import threading
from collections import Counter
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from memip_torch.errors import InputError
from memip_torch.io import datasets

REAL = Path(os.environ.get("MEMIP_DATA_DIR", "absent"))
CASCADES = {
    "cascade.txt": b"9,1000 1,1001 2,1003\n1,2000 2,2011\n8,5\n",
    "cascadevalid.txt": b"2,7 1,17\n",
    "cascadetest.txt": b"9,1 9,2 9,3\n9,1 2,4\n",
}


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setenv("MEMIP_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("MEMIP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("MEMIP_OFFLINE", "1")
    return tmp_path / "data", tmp_path / "cache"


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.requests.append(self.path)
        body = self.server.files.get(self.path.rpartition("/")[2])
        self.send_response(404 if body is None else 200)
        self.send_header("Content-Length", str(len(body or b"")))
        self.end_headers()
        return body or b""

    def do_GET(self):
        self.wfile.write(self.server.damage(self.do_HEAD()))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(folders, monkeypatch):
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.files, server.requests, server.damage = dict(CASCADES), [], lambda body: body
    server.address = f"http://127.0.0.1:{server.server_port}"
    for name in ("_CASCADES_ADDRESS", "_EASYTPP_ADDRESS", "_POSTS_ADDRESS", "_QUAKES_ADDRESS"):
        monkeypatch.setattr(datasets, name, server.address)
    monkeypatch.setattr(datasets, "_CASCADES_SHA256", {k: hashlib.sha256(x).hexdigest() for k, x in CASCADES.items()})
    monkeypatch.setenv("MEMIP_OFFLINE", "0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_cascades_are_downloaded_once_and_follow_the_protocol(server):
    data = datasets.memetracker(top_types=2, hours=10)
    assert (data.skip_first, data.repeats) == (True, False)
    assert data.train.type_names == data.test.type_names == ["1", "2"]
    assert (data.train.times.tolist(), data.train.sequences.tolist()) == ([0, 2, 0], [0, 0, 1])
    assert (data.train.start.tolist(), data.train.end.tolist()) == ([0, 0], [10, 10])
    assert (data.validation.times.tolist(), data.validation.types.tolist()) == ([0, 10], [1, 0])
    assert (data.test.num_sequences, data.test.types.tolist()) == (1, [1])
    server.requests.clear()
    datasets.memetracker()
    assert server.requests == []


def test_earthquakes_are_downloaded_checked_and_split_by_year(server, monkeypatch):
    days = ["2008-06-01", "2009-01-02", "2015-12-31", "2016-01-02", "2017-12-31"]
    lines = [f"{row},{day} 12:00:00.000,{row}.5\n" for row, day in enumerate(days)]
    server.files["SanJac_catalog.csv"] = catalogue = ("index,time,magnitude\n" + "".join(lines)).encode()
    with pytest.raises(InputError, match="checksum"):
        datasets.earthquakes()
    monkeypatch.setattr(datasets, "_QUAKES_SHA256", {"SanJac_catalog.csv": hashlib.sha256(catalogue).hexdigest()})
    data = datasets.earthquakes()
    assert (data.test.times - data.test.start).tolist() == [152.5, 367.5, 2921.5, 2923.5, 3652.5]
    assert (data.train.scored().tolist(), data.train.observed_time().item()) == ([False, True, True], 2922 - 366)
    assert (data.test.scored().tolist(), data.test.observed_time().item()) == ([False] * 3 + [True] * 2, 731)
    assert (data.train.marks.flatten().tolist(), data.test.mark_names) == ([0.5, 1.5, 2.5], ["magnitude"])
    assert datasets.earthquakes(magnitudes=False).test.marks is None


@pytest.mark.parametrize(("damage", "reason"), [(lambda x: x[:5], "failed"), (lambda x: x[::-1], "checksum")])
def test_a_bad_download_leaves_nothing_and_can_be_tried_again(server, folders, damage, reason):
    server.damage = damage
    with pytest.raises(InputError, match=reason) as error:
        datasets.memetracker()
    for advice in (f"{server.address}/cascade.txt", str(folders[0] / "memetracker"), "python train.py"):
        assert advice in str(error.value)
    assert list((folders[0] / "memetracker").iterdir()) == []
    server.damage = lambda body: body
    assert len(datasets.memetracker().train) == 6


def test_a_missing_file_or_a_closed_server_stops_the_download(server):
    with pytest.raises(InputError, match="HTTP 404"):
        datasets.easytpp("taxi")
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match="can't be reached"):
        datasets.easytpp("taxi")


@pytest.mark.parametrize(
    "load", [datasets.memetracker, datasets.memetracker_links, lambda: datasets.easytpp("stackoverflow")]
)
def test_offline_nothing_is_requested(server, folders, monkeypatch, load):
    monkeypatch.setenv("MEMIP_OFFLINE", "1")
    with pytest.raises(InputError, match="MEMIP_OFFLINE") as error:
        load()
    assert all(advice in str(error.value) for advice in (server.address, str(folders[0]), "python train.py"))
    assert server.requests == []


def test_other_data_under_the_published_name_is_refused_and_kept(server, folders):
    datasets.memetracker()
    (path := folders[0] / "memetracker" / "cascadetest.txt").write_text("1,1 2,2\n")
    with pytest.raises(InputError, match="not the published file"):
        datasets.memetracker()
    assert path.read_text() == "1,1 2,2\n"


def test_easytpp_takes_arrays_and_lines(server):
    record = {"time_since_start": [1, 2.5], "type_event": [0, 1]}
    wider = json.dumps({**record, "type_event": [2, 0]})
    server.files = {"train.json": json.dumps([record]).encode(), "dev.json": wider.encode()}
    server.files["test.json"] = f"{wider}\n{wider}\n".encode()
    data = datasets.easytpp("stackoverflow")
    assert (data.train.start.tolist(), data.train.end.tolist(), data.skip_first) == ([1], [2.5], True)
    assert (data.train.num_types, data.test.types.tolist()) == (3, [2, 0, 2, 0])


def month_of_posts(month, seed):
    """The file, and its (hour, site, linked site) triples. Sites with lower numbers are linked to more."""
    generator, text, links = random.Random(seed), "", []
    for day in range(1, 29):
        for site in range(6):
            moment = datetime(2008, month, day, site, tzinfo=UTC)
            targets = generator.choices([*range(6), "silent"], [32, 16, 8, 2, 1, 1, 40], k=3)
            text += f"P\thttp://{site}.org/{day}\nT\t{moment:%Y-%m-%d %H:%M:%S}\n"
            text += "".join(f"L\thttp://{target}.org/\n" for target in targets) + "\n"
            links += [(moment.timestamp() / 3600, f"{site}.org", f"{target}.org") for target in targets]
    return gzip.compress((text + "P\thttp://0.org/undated\n").encode()), links


def test_links_match_a_brute_force_and_are_cached(server, folders, caplog, monkeypatch):
    (august, links), (september, more) = month_of_posts(8, 0), month_of_posts(9, 1)
    server.files = {"quotes_2008-08.txt.gz": august, "quotes_2008-09.txt.gz": september}
    links = [link for link in links + more if link[1] != link[2]]
    top = sorted(site for site, _ in Counter(x[2] for x in links if x[2] != "silent.org").most_common(3))
    expected = sorted((time, top.index(site)) for time, site, target in links if site in top and target in top)

    def check():
        data = datasets.memetracker_links(["2008-09", "2008-08"], top_types=3)
        assert data.test.type_names == top
        assert data.test.times.tolist() == pytest.approx([time for time, _ in expected], abs=1e-9)
        assert data.test.types.tolist() == [site for _, site in expected]
        middle = (data.test.start.item() + data.test.end.item()) / 2
        assert data.train.end.item() == data.test.scored_from.item() == middle
        assert len(data.train) == sum(time <= middle for time, _ in expected) == (~data.test.scored()).sum()
        assert "Skipped 2 malformed records" in " ".join(data.train.notes)

    check()
    assert "MB) from" in caplog.text
    (cache,) = folders[1].rglob("*.safetensors")
    cache.write_bytes(cache.read_bytes()[:-9])
    check()
    assert datasets.memetracker_links("2008-08", top_types=2).train.num_types == 2
    monkeypatch.setattr("memip_torch.io.datasets.read_links", None)
    check()


def test_links_need_no_writable_cache(folders, caplog):
    (folders[0] / "memetracker_links").mkdir(parents=True)
    (folders[0] / "memetracker_links" / "quotes_2008-08.txt").write_bytes(gzip.decompress(month_of_posts(8, 0)[0]))
    folders[1].write_text("a file where the folder should be")
    assert datasets.memetracker_links("2008-08").train.num_types == 6
    assert "MEMIP_CACHE_DIR" in caplog.text


@pytest.mark.parametrize("months", [[], "2010-01", ["2008-08", "2008-10"]])
def test_months_must_exist_and_follow_one_another(folders, months):
    with pytest.raises(InputError, match="months must follow"):
        datasets.memetracker_links(months)


@pytest.mark.skipif(not (REAL / "memetracker").is_dir(), reason="needs the cascades in MEMIP_DATA_DIR")
def test_real_cascades_match_a_brute_force(monkeypatch):
    monkeypatch.setenv("MEMIP_OFFLINE", "1")
    data = datasets.memetracker()
    train, test = ((REAL / "memetracker" / name).read_text() for name in ("cascade.txt", "cascadetest.txt"))
    counts = Counter(token.split(",")[0] for token in train.split())
    sites = set(sorted(counts, key=lambda site: (-counts[site], int(site)))[:100])
    expected = []
    for line in test.splitlines():
        times = sorted(float(token.split(",")[1]) for token in line.split() if token.split(",")[0] in sites)
        expected += [time - times[0] for time in times if time - times[0] <= 168]
    assert (set(data.test.type_names), data.test.times.tolist()) == (sites, expected)


@pytest.mark.skipif(not (REAL / "taxi").is_dir(), reason="needs taxi in MEMIP_DATA_DIR")
def test_real_taxi_has_the_published_count(monkeypatch):
    monkeypatch.setenv("MEMIP_OFFLINE", "1")
    data = datasets.easytpp("taxi")
    assert (data.test.scored(data.skip_first).sum(), data.test.num_types) == (14_420, 10)


@pytest.mark.skipif(not (REAL / "earthquakes").is_dir(), reason="needs the earthquakes in MEMIP_DATA_DIR")
def test_real_earthquakes_have_the_published_count_and_poisson_score(monkeypatch):
    monkeypatch.setenv("MEMIP_OFFLINE", "1")
    data = datasets.earthquakes()
    rate, count = float(data.train.scored().sum() / data.train.observed_time()), int(data.test.scored().sum())
    assert count == 4400
    assert math.log(rate) - rate * data.test.observed_time().item() / count == pytest.approx(0.794, abs=1e-3)
