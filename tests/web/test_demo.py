"""The demo without a browser: its listeners, its files, and what stays out of the service."""

import zipfile

import httpx2
import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder

from privann import Index, RRBloom
from privann.cli import main
from privann.service import Service, create_app
from privann.service.demo import generate_artists, generate_listeners
from privann.service.server import Server
from tests.helpers import seeded_sketch
from tests.web.node import WEB


def test_a_dozen_artists_find_listeners_who_have_them():
    rng = np.random.default_rng(0)
    genres = generate_artists(rng)
    listeners = generate_listeners(genres, 2000, rng)
    names = np.array(list(genres.values()))
    assert len(set(names.flat)) == names.size
    visitors = [
        rng.permutation(rng.permutation(names)[:2].ravel())[:12].tolist() for _ in range(40)
    ]

    scheme = RRBloom(epsilon=3, num_bits=128, seed=1)
    index = Index(scheme)
    index.add(seeded_sketch(scheme, listeners))
    found = index.search(seeded_sketch(scheme, visitors, seed=1), k=5)

    def shared(picks, users):
        return np.mean([len(set(picks) & set(listeners[user])) for user in users])

    by_sketch = np.mean(
        [shared(picks, one.ids) for picks, one in zip(visitors, found, strict=True)]
    )
    assert by_sketch > 2.5 * np.mean([shared(picks, listeners) for picks in visitors])


def test_the_service_has_none_of_the_demos_routes(tmp_path):
    with (
        Service(RRBloom(epsilon=2, num_bits=64), tmp_path, prior=False) as service,
        Server(create_app(service, shortlists=True), port=0).in_background() as url,
        httpx2.Client(base_url=url) as client,
    ):
        assert client.get("/v1/client/privann.js").status_code == 200
        assert client.post("/demo/token", json={"secret": "1" * 36}).status_code == 404
        for path in ("/", "/demo/crowd", "/v1/client/demo/page.js", "/v1/client/demo%2Fpage.js"):
            assert client.get(path).status_code == 404


def test_the_wheel_holds_the_client_and_the_page(tmp_path):
    root = WEB.parents[1]
    (wheel,) = WheelBuilder(str(root)).build(directory=str(tmp_path), versions=["standard"])
    needed = {path.relative_to(root).as_posix() for path in WEB.rglob("*.*")}
    assert {"privann/web/package.json", "privann/web/demo/index.html"} < needed
    assert needed < set(zipfile.ZipFile(wheel).namelist())


def test_a_port_needs_the_page(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--port", "8000"])
    assert "add --web" in capsys.readouterr().err
