"""Jobs whose photos are on web hosts, some of them dead."""

import io
import os
import socket
import tarfile

import numpy as np
import psutil
import pytest

import pse_dask
from pse_dask.errors import StorageError
from tests.support.resolver import sitecustomize as resolver
from tests.support.services import serving
from tests.support.web import DEAD, web_hosts

IMPATIENT = {"PSE_DASK_FETCH_SECONDS": "1.5", "PSE_DASK_RETRY_SECONDS": "3", "no_proxy": "*"}


@pytest.fixture(scope="module")
def run(client):
    def enter(stand_in):
        os.environ.update(IMPATIENT)
        socket.real_getaddrinfo, socket.getaddrinfo = socket.getaddrinfo, stand_in

    def leave():
        socket.getaddrinfo = socket.real_getaddrinfo
        for name in IMPATIENT:
            del os.environ[name]

    client.run(enter, resolver.getaddrinfo)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "*")
        patch.setattr(socket, "getaddrinfo", resolver.getaddrinfo)
        yield lambda inputs, out, **options: pse_dask.run(inputs, out, client=client, **options)
    client.run(leave)


@pytest.fixture
def web(photos):
    with web_hosts({path.name: path.read_bytes() for path in photos.images.iterdir()}, 3) as web:
        yield web


def manifest(folder, urls):
    rows = "".join(f"{key},{url}\n" for key, url in urls.items())
    (folder / "list.csv").write_text(f"key,url\n{rows}")
    return folder / "list.csv"


def assert_same_maps(out, finished, names):
    """`names` maps the keys of `out` to those of `finished`."""
    out, finished = pse_dask.open_store(out), pse_dask.open_store(finished)
    for key, name in names.items():
        np.testing.assert_array_equal(out[key], finished[name], err_msg=key)


def test_each_dead_link_fails_its_own_row_and_is_mended_later(run, web, finished, tmp_path):
    dead = DEAD | {"stall": "timed out", "flood": "too large", "to-file": "bad redirect"}
    live = ("ok", "redirect", "no-length", "gzip", "once-429", "once-500", "once-stall")
    urls = {how: web.url("003.jpg?size=large", how, n % 3) for n, how in enumerate((*dead, *live))}
    links, out = manifest(tmp_path, urls), tmp_path / "out.zarr"
    options = {"shard_size": 11, "max_megabytes": 2, "storage_options": {"anon": True}}

    summary = run(links, out, **options)
    assert (summary.done, summary.failed) == (len(live), len(dead))
    table = pse_dask.open_store(out).table().to_pydict()
    reasons = dict(zip(table["key"], table["error"], strict=True))
    assert {how: reasons[how] for how in dead if dead[how] not in reasons[how]} == {}
    assert_same_maps(out, finished, dict.fromkeys(live, "003.jpg"))

    web.override = "ok"
    assert run(links, out, retry_failed=True, **options).failed == 3  # those of other servers
    assert_same_maps(out, finished, dict.fromkeys(("403", "stall", "html"), "003.jpg"))


def test_an_outage_leaves_rows_pending_but_links_that_stay_dead_do_not(run, web, tmp_path):
    links = manifest(tmp_path, {n: web.url(f"00{n}.jpg", host=n % 3) for n in range(6)})
    out = tmp_path / "out.zarr"
    web.override = "403"
    with pytest.raises(StorageError, match=r"nothing can be fetched.*403"):
        run(links, out, shard_size=3)
    assert pse_dask.status(out).pending == 6
    web.override = "404"
    assert run(links, out).failed == 6
    web.override = "403"
    assert run(links, out, retry_failed=True).failed == 6


def test_a_stalled_link_keeps_no_worker_waiting_and_costs_no_process(run, web, client, tmp_path):
    def children():
        return {child.pid for child in psutil.Process().children()}

    urls = {n: web.url(f"000.jpg?{n}", "ok" if n % 2 else "stall") for n in range(16)}
    assert run(manifest(tmp_path, urls), tmp_path / "out.zarr", shard_size=2).done == 8
    assert web.most_at_once["127.0.0.1"] > 6  # what two shards and their hedges could come to
    assert all(len(pids) == 1 for pids in client.run(children).values())


def test_a_dead_host_may_fill_the_first_shards(run, web, tmp_path):
    urls = {n: web.url("000.jpg", "self-signed" if n < 9 else "ok") for n in range(10)}
    summary = run(manifest(tmp_path, urls), tmp_path / "out.zarr", shard_size=3)
    assert (summary.done, summary.failed, summary.pending) == (1, 9, 0)


@pytest.mark.parametrize("how", ["ok", "no-range", "no-length"])
def test_manifests_tars_and_stores_are_read_from_any_server(run, web, finished, tmp_path, how):
    for number in range(2):
        with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
            for name in (f"00{number}.jpg", f"00{number + 2}.jpg"):
                member = tarfile.TarInfo(name)
                member.size = len(web.files[name])
                archive.addfile(member, io.BytesIO(web.files[name]))
        web.files[f"{number}.tar"] = packed.getvalue()
    web.files["list.txt"] = b"004.jpg\n005.jpg\n"
    out = tmp_path / "out.zarr"

    assert run([web.url("{0..1}.tar", how), web.url("list.txt?v=2", how)], out).done == 6
    keys = pse_dask.open_store(out).table()["key"].to_pylist()
    assert_same_maps(out, finished, {key: key[-7:] for key in keys})

    stored = (path for path in finished.rglob("*") if path.is_file())
    web.files |= {f"maps/{path.relative_to(finished)}": path.read_bytes() for path in stored}
    assert_same_maps(web.url("maps", how), finished, {"007.jpg": "007.jpg"})


def test_a_manifest_from_the_web_cannot_reach_local_files(run, web, photos, tmp_path):
    private = photos.images / "000.jpg"
    ways = ("", "file://", "simplecache::file://", "local://", "../" * 9)
    web.files["list.txt"] = "\n".join(["001.jpg", *(f"{way}{private}" for way in ways)]).encode()
    assert run(web.url("list.txt"), tmp_path / "out.zarr").done == 1


def test_the_store_remembers_to_skip_photos_that_opt_out(run, client, photos, tmp_path):
    photo, out = (photos.images / "000.jpg").read_bytes(), tmp_path / "out.zarr"

    def answer(request):
        request.reply(200, photo, X_Robots_Tag="noai" if "private" in request.name else "all")

    with serving(answer) as server:
        urls = {name: f"{server.url}/{name}.jpg" for name in ("private", "public")}
        links = manifest(tmp_path, urls)
        pse_dask.plan(links, out, respect_robots=True)
        summary = pse_dask.work(out, client)
        assert (summary.done, summary.failures[0].reason[:9]) == (1, "opted out")
        assert run(links, out, retry_failed=True).failed == 1
        assert run(links, out, retry_failed=True, respect_robots=False).failed == 0


def test_a_photo_that_opts_out_later_is_not_read_again(run, photos, tmp_path):
    photo, out, tag = (photos.images / "000.jpg").read_bytes(), tmp_path / "out.zarr", "all"

    def pictures_in_report():
        pse_dask.report(out, tmp_path / "page.html")
        return (tmp_path / "page.html").read_text().count("<img")

    with serving(lambda request: request.reply(200, photo, X_Robots_Tag=tag)) as server:
        run(manifest(tmp_path, {"a": f"{server.url}/a.jpg"}), out, respect_robots=True)
        pairs, before = pse_dask.open_store(out).with_photos(), pictures_in_report()
        assert pairs[0]["key"] == "a"
        tag = "noai"
        with pytest.raises(pse_dask.PseDaskError, match="opted out"):
            pairs[0]
        assert pictures_in_report() < before


def test_signed_links_get_rows_only_on_request(run, web, finished, tmp_path, caplog):
    urls = {"plain": web.url("000.jpg"), "signed": web.url("001.jpg?token=a%2Fsecret")}
    links, out = manifest(tmp_path, urls), tmp_path / "out.zarr"
    assert run(links, out).total == 1
    assert "passed over 1 row(s)" in caplog.text
    assert "--keep-signed-urls" in caplog.text
    assert "secret" not in caplog.text

    assert run(links, out, keep_signed_urls=True).done == 2
    assert web.count("/ok/001.jpg?token=a%2Fsecret") == 1
    assert_same_maps(out, finished, {"signed": "001.jpg"})


@pytest.mark.parametrize("has_keys", [True, False])
def test_a_closing_slash_is_sent_and_mends_the_row_that_lost_it(run, photos, tmp_path, has_keys):
    photo, out = (photos.images / "000.jpg").read_bytes(), tmp_path / "out.zarr"

    def links(*names):
        urls = {name.strip("/"): f"{server.url}/{name}" for name in names}
        (tmp_path / "list.txt").write_text("\n".join(urls.values()))
        return manifest(tmp_path, urls) if has_keys else tmp_path / "list.txt"

    with serving(lambda asked: asked.reply(404 if asked.name == "/a" else 200, photo)) as server:
        assert run(links("a", "b"), out).failed == 1  # as earlier releases stored both
        summary = run(links("a/", "b/"), out, retry_failed=True)
        assert pse_dask.open_store(out).at(f"{server.url}/a/").any()
    assert (summary.total, summary.done) == (2, 2)
