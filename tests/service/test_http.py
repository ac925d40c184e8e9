"""One real server with real workers, used through HTTP and through its client commands."""

import io
import json
import re
import shutil
import sqlite3
import subprocess
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import zarr
from PIL import Image

import distl1
from tests.service.harness import (
    BRIEF,
    ENDLESS,
    GAPPY,
    LARGE,
    SMALL,
    TOKEN,
    Api,
    Service,
    brief_fit,
    environment,
    make_root,
    same_factors,
    store,
)

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.ConvergenceWarning")

GOOD = {"source": "small.zarr", "rank": 2, "output": "never.zarr"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    root = make_root(tmp_path_factory.mktemp("service"))
    store(root.parent / "outside" / "X.zarr", SMALL)
    (root / "door").symlink_to(root.parent / "outside")
    with Service(root, "--workers", 2, "--max-queued", 3) as service:
        service.wait_for(lambda: service.api.answers("/readyz"))
        yield service


@pytest.fixture
def api(service):
    return service.api


@pytest.fixture
def client(service, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("DISTL1_URL", service.url)
    monkeypatch.setenv("DISTL1_TOKEN", f"{TOKEN}\n")
    monkeypatch.chdir(tmp_path)
    return cli


def test_an_update_gives_what_the_method_gives_and_stays_in_the_root(service, api, client):
    root = service.root
    fit = distl1.factorize(SMALL[:, :20], 2, output=root / "early.zarr")
    np.save(root / "new.npy", SMALL[:, 20:])
    submit = ("submit", "new.npy", "-o", "later.zarr", "--half-life", 15)
    assert "--half-life needs --update" in client(*submit, "--rank", 2)[2]
    assert "--rank cannot go with" in client(*submit, "--update", "early.zarr", "--rank", 2)[2]
    job_id = client(*submit, "--update", "early.zarr")[1].strip()
    assert same_factors(api.factors(job_id), fit.update(SMALL[:, 20:], half_life=15))
    assert api.job(job_id)["kind"] == "update"
    report = api.get(f"/jobs/{job_id}/report")
    assert report.status_code == 409 and "needs all columns" in report.text

    def send(**changes):
        request = {"fit": "early.zarr", "source": "new.npy", "output": "never.zarr"}
        return api.post("/jobs/update", json=request | changes)

    assert "leads outside" in send(fit="door/X.zarr").text
    assert "the fit 'absent' does not exist" in send(fit="absent").text
    assert "overlaps the input" in send(output="early.zarr", overwrite=True).text
    assert send(output="later.zarr").status_code == 409
    assert send(half_life=0).status_code == send(resume=True).status_code == 422
    assert "is no distl1 result" in api.ended(send(fit="small.zarr").json()["id"])["error"]
    (root / "early.zarr" / "link").symlink_to(root / "door")
    assert "leads outside" in api.ended(send().json()["id"])["error"]
    assert not (root / "never.zarr").exists()


def test_a_job_gives_what_factorize_gives(service, api):
    job_id, fit = api.submit(**BRIEF, output="results/a.zarr"), brief_fit()
    assert same_factors(api.factors(job_id), fit)
    assert np.array_equal(distl1.load(service.root / "results/a.zarr").U, fit.U)
    job = api.job(job_id)
    assert (job["iteration"], job["objective"], job["attempts"]) == (2, fit.objective, 1)
    assert "max_iter" in job["warnings"][0]
    curve = api.get(f"/jobs/{job_id}/curve").json()
    assert curve["iterations"] == [1, 2] and curve["objectives"] == list(fit.history)
    assert api.get(f"/jobs/{job_id}/filled").status_code == 409
    assert service.listening_on() == {"127.0.0.1"}


def test_the_trials_for_a_rank_are_no_part_of_the_progress(api):
    job, fit = api.succeeded(api.submit(rank="auto")), distl1.factorize(SMALL, "auto")
    assert (job["iteration"], job["objective"]) == (len(fit.history), fit.objective)
    assert api.get(f"/jobs/{job['id']}/curve").json()["objectives"] == list(fit.history)


def test_a_fill_gives_what_fill_gives(service, api, client):
    np.save(service.root / "gappy.npy", GAPPY)
    options = {"time": "rows", "bounds": (-1, None), "repair": True, "seed": 3}
    request = {"source": "gappy.npy", "output": "filled/<é>.npy", **options}
    job = api.succeeded(api.fill(**request))
    path = f"/jobs/{job['id']}"
    filled = np.load(io.BytesIO(api.get(f"{path}/filled").content))
    assert np.array_equal(filled, distl1.fill(GAPPY, **options))
    assert (job["kind"], job["phase"]) == ("fill", "write")
    assert job["summary"]["gaps"] >= np.isnan(GAPPY).sum()
    report = api.get(f"{path}/report").text
    assert "filled/&lt;é&gt;.npy" in report and str(service.root) not in report + json.dumps(job)
    shown = client("jobs", job["id"], "--filled", "mine.npy")[1]
    assert "succeeded" in shown and f"fill {job['summary']['held_out']['fill']:.4g}" in shown
    assert np.array_equal(np.load("mine.npy"), filled)
    assert api.get(f"{path}/factors").status_code == 409
    assert api.send_fill(**request, resume=True).status_code == 409
    np.save(service.root / request["output"], GAPPY)
    assert api.get(f"{path}/filled").status_code == 410


def test_a_submitted_fill_keeps_its_model_for_the_next(service, api, client):
    np.save(service.root / "first.npy", GAPPY)
    np.save(service.root / "later.npy", GAPPY[::2])
    submit = "submit", "--fill", "--wait", "-o"
    flags = ["--time", "rows", "--season", "5", "--circular", "0=360", "--save-model", "kept.zarr"]
    assert client(*submit, "first-filled.npy", "first.npy", *flags)[0] == 0
    flags = ["--model", "kept.zarr", "--draw", "3", "--interval", "0.8", "low.npy", "high.npy"]
    assert client(*submit, "drawn.npy", "later.npy", *flags)[0] == 0
    model = distl1.learn_fill(GAPPY, "rows", season=5, circular={0: 360})
    expected = model.sample(GAPPY[::2], 3), *model.interval(GAPPY[::2], 0.8)
    found = [np.load(service.root / f"{name}.npy") for name in ("drawn", "low", "high")]
    np.testing.assert_array_equal(found, expected)
    assert "--rank is for a fit" in client(*submit, "no.npy", "first.npy", "--rank", 2)[2]
    assert "needs --fill" in client("submit", "first.npy", "-o", "no", "--rank", 2, "--repair")[2]
    request = {"source": "first.npy", "output": "no.npy"}
    assert api.send_fill(**request, interval=[0.9, "low.npy", "other.npy"]).status_code == 409


def test_a_filled_store_comes_as_a_zip_file(service, api, tmp_path):
    job = api.succeeded(api.fill(source="small.zarr", output="filled.zarr"))
    answer = api.get(f"/jobs/{job['id']}/filled")
    assert 'filename="filled.zarr.zip"' in answer.headers["Content-Disposition"]
    zipfile.ZipFile(io.BytesIO(answer.content)).extractall(tmp_path)
    assert np.array_equal(zarr.open_array(tmp_path), SMALL)


def test_a_fill_and_its_unfinished_work_stay_in_the_root(service, api):
    (service.root / "out.npy.unfinished").symlink_to(service.root.parent / "outside")
    for change in (
        *({name: "door/X.zarr"} for name in ("source", "model", "save_model")),
        *({"output": name} for name in ("door/x.npy", "out.npy")),
        {"interval": [0.9, "ends.npy", "door/high.npy"]},
    ):
        refusal = api.send_fill(**{"source": "small.zarr", "output": "x.npy"} | change)
        assert refusal.status_code == 422 and "outside" in refusal.text
    (service.root / "x.npy.unfinished").mkdir()
    (service.root / "x.npy.unfinished/blocks").symlink_to(service.root.parent / "outside")
    assert "outside" in api.ended(api.fill(source="small.zarr", output="x.npy"))["error"]
    assert "'rank'" in api.send_fill(**GOOD).json()["detail"]


@pytest.mark.skipif(not shutil.which("curl"), reason="the example needs curl")
def test_the_example_in_the_docs_runs(service, api):
    page = (Path(__file__).resolve().parents[2] / "docs/service.md").read_text()
    script = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1]
    script = re.sub(r"(?m)^(export DISTL1_TOKEN|distl1 serve|kill) ?.*", "", script)  # One runs.
    script = script.replace("http://127.0.0.1:8000", service.url)
    variables = environment(DISTL1_TOKEN=TOKEN, DISTL1_URL=service.url, no_proxy="127.0.0.1")
    subprocess.run(["sh", "-ec", script], cwd=service.root, env=variables, check=True)
    assert api.succeeded(api.get("/jobs").json()["jobs"][0]["id"])["request"]["source"] == "X.npy"
    assert distl1.load(service.root / "second.zarr").U.shape == (50, 1)


def test_every_setting_reaches_the_fit(service, api):
    X, W = SMALL.copy(), np.random.default_rng(0).random(SMALL.shape) > 0.1
    X[3, 4], W[7] = -999, False
    np.savez(service.root / "both.npz", A=X, B=2 * X)
    np.savez(service.root / "masks.npz", first=W, second=~W)
    settings = {"method": "l1", "ridge": 0.5, "center": "rows", "seed": 7, "tol": 1e-3}
    settings |= {"scale": "rows", "time": "columns", "bounds": (-1, None)}
    settings |= {"missing": -999, "sample_dim": 0}
    names = {"variable": "A", "mask": "masks.npz", "mask_variable": "first"}
    found = api.factors(api.submit(source="both.npz", output="every.zarr", **names, **settings))
    fit = distl1.factorize(X, 2, mask=W, **settings)
    assert same_factors(found, fit) and np.array_equal(found["offset"], fit.offset)
    stored = np.asarray(distl1.load(service.root / "every.zarr").reconstruct())
    assert stored.min() == -1  # Not NaN either: the empty time step has values.


def test_an_empty_mask_variable_leaves_the_files_own_mask_out(service, api):
    np.savez(service.root / "masked.npz", X=SMALL, W=SMALL > 0)
    job_id = api.submit(source="masked.npz", mask_variable="")
    assert same_factors(api.factors(job_id), distl1.factorize(SMALL, 2))


def test_submit_passes_on_how_to_read(service, api, client):
    np.savetxt(service.root / "X.txt", SMALL, delimiter="|", header="1|2\n3", comments="")
    options = ("--delimiter", "|", "--skip-rows", 2, "--no-header", "--missing", SMALL[0, 0])
    job_id = client("submit", "X.txt", "--rank", 2, "-o", "text.zarr", *options)[1].strip()
    assert same_factors(api.factors(job_id), distl1.factorize(SMALL, 2, missing=SMALL[0, 0]))


def test_a_long_table_is_a_source(service, api, client):
    (service.root / "long.csv").write_text("u,i,v\np,a,4\np,b,ND\nq,a,2\nq,b,1\nr,b,3\n")
    options = ("--long", "u", "i", "v", "--missing", "ND", "--absent", "zero")
    job_id = client("submit", "long.csv", "--rank", 1, "-o", "long.zarr", *options)[1].strip()
    assert same_factors(api.factors(job_id), distl1.factorize([[4, None], [2, 1], [0, 3]], 1))


def test_a_glob_and_a_folder_of_images_are_sources(service, api):
    (folder := service.root / "frames [1]").mkdir()
    for number in range(1, 5):
        Image.new("L", (6, 5), 10 * number).save(folder / f"{number}.png")
    for source, columns in (("frames [1]", 4), ("frames [1]/[12].png", 2)):
        assert api.factors(api.submit(source=source, rank=1))["V"].shape == (columns, 1)


def test_a_cancelled_job_stops_and_can_be_resumed(api):
    job_id = api.submit(**ENDLESS, output="cancelled.zarr")
    job = api.under_way(job_id, 2)
    assert job["state"] == "running" and job["objective"] > 0
    assert api.get(f"/jobs/{job_id}/factors").status_code == 409
    job = api.cancel(job_id)
    assert job["state"] == "cancelled" and job["finished_at"]
    assert api.send_job(**ENDLESS, output="cancelled.zarr").status_code == 409
    again = api.submit(**ENDLESS, output="cancelled.zarr", resume=True)
    assert api.under_way(again)["iteration"] >= job["iteration"]
    api.cancel(again)


def test_running_jobs_and_the_queue_are_bounded(api):
    running = [api.submit(**ENDLESS) for _ in range(2)]
    for job_id in running:
        api.under_way(job_id)
    queued = [api.submit(key=f"bounded-{i}", output=f"bounded-{i}") for i in range(3)]
    full = api.send_job()
    assert full.status_code == 429 and int(full.headers["Retry-After"]) > 0
    assert api.send_job(key="bounded-0", output="bounded-0").json()["id"] == queued[0]
    assert [api.metric(f'distl1_jobs{{state="{s}"}}') for s in ("running", "queued")] == [2, 3]
    listed = api.get("/jobs", params={"state": "queued"}).json()["jobs"]
    assert [job["id"] for job in listed] == queued[::-1]
    assert api.cancel(queued[0])["attempts"] == 0
    for job_id in running:
        api.cancel(job_id)
    assert [api.ended(i)["state"] for i in queued] == ["cancelled", "succeeded", "succeeded"]
    assert api.post(f"/jobs/{queued[1]}/cancel").status_code == 409


def test_a_key_makes_one_job(api):
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: api.send_job(key="once", output="once"), range(8)))
    assert sorted(answer.status_code for answer in answers) == [200] * 7 + [201]
    (job_id,) = {answer.json()["id"] for answer in answers}
    assert api.ended(job_id)["state"] == "succeeded"
    assert api.send_job(key="once", output="once").json()["id"] == job_id
    assert api.send_job(key="once", output="other").status_code == 409


def test_no_job_touches_what_another_is_using(service, api):
    (service.root / "busy").mkdir()
    (service.root / "alias").symlink_to(service.root / "busy")
    job_id = api.submit(**ENDLESS, output="busy/fit.zarr")
    api.under_way(job_id)
    for output in ("busy/fit.zarr", "./busy//fit.zarr/", "alias/fit.zarr", "busy", "large.zarr"):
        refusal = api.send_job(output=output, overwrite=True)
        assert refusal.status_code == 409 and job_id in refusal.text
    assert api.send_job(source="busy/fit.zarr").status_code == 409
    assert api.ended(api.submit(output="busy/fit.zarr2"))["state"] == "succeeded"
    api.cancel(job_id)
    assert "inside the Zarr store" in api.send_job(output="busy/fit.zarr2/more").text


def test_a_replaced_result_is_not_passed_off_as_the_old_one(api):
    first = api.submit(output="replaced.zarr")
    assert api.factors(first)["U"].shape == (40, 2)
    assert api.send_job(output="replaced.zarr", rank=1).status_code == 409
    second = api.submit(output="replaced.zarr", rank=1, overwrite=True)
    assert api.factors(second)["U"].shape == (40, 1)
    assert api.get(f"/jobs/{first}/factors").status_code == 410


def test_no_report_is_made_from_a_replaced_input(service, api):
    np.save(service.root / "changing.npy", SMALL)
    job_id = api.succeeded(api.submit(source="changing.npy"))["id"]
    np.save(service.root / "changing.npy", SMALL + 1)
    refusal = api.get(f"/jobs/{job_id}/report")
    assert refusal.status_code == 410 and "not the input that was fitted" in refusal.text


def test_a_fault_of_the_service_is_answered_in_json(service, client):
    with closing(sqlite3.connect(service.root / ".distl1/jobs.sqlite", timeout=60)) as sql:
        sql.execute("CREATE TRIGGER fault BEFORE INSERT ON jobs BEGIN SELECT raise(FAIL, ''); END")
        try:
            code, _, err = client("submit", "small.zarr", "--rank", 2, "-o", "never.zarr")
        finally:
            sql.execute("DROP TRIGGER fault")
    assert code == 1 and "the service failed (IntegrityError)" in err


def test_bad_jobs_fail_alone(service, api):
    store(service.root / "corrupt.zarr", LARGE)
    (service.root / "corrupt.zarr/c/1/1").write_bytes(b"nonsense")
    store(service.root / "leaky.zarr", SMALL)
    (service.root / "leaky.zarr/c/0/0").unlink()
    (service.root / "leaky.zarr/c/0/0").symlink_to(service.root.parent / "outside/X.zarr/c/0/0")
    np.save(service.root.parent / "outside/X.npy", SMALL)
    pickled = service.root / "pickled.zarr"
    zarr.create_array(pickled, shape=(2,), dtype=str, zarr_format=2, compressors=numcodecs.Pickle())
    shutil.make_archive(pickled, "zip", pickled)
    bystander = api.submit(**ENDLESS)
    for request, cause in [
        ({"rank": 31}, "rank"),
        ({"source": "corrupt.zarr"}, "corrupt.zarr"),
        ({"source": "leaky.zarr"}, "outside the service's root"),
        ({"mask": "leaky.zarr"}, "outside the service's root"),
        ({"source": "pickled.zarr"}, "pickle codec"),
        ({"source": "pickled.zarr.zip"}, "pickle codec"),
        ({"source": "*/X.npy"}, "outside the service's root"),
    ]:
        job = api.ended(api.submit(**request))
        assert job["state"] == "failed" and cause in job["error"], job
        assert str(service.root) not in job["error"]
    assert api.under_way(bystander)["attempts"] == 1
    assert same_factors(api.factors(api.submit()), distl1.factorize(SMALL, 2))
    api.cancel(bystander)


@pytest.mark.parametrize("field", ["source", "mask", "output"])
def test_no_name_leaves_the_root(service, api, field):
    outside = service.root.parent / "outside" / "X.zarr"
    for name, cause in {
        "../outside/X.zarr": "'..'",
        "small.zarr/../../outside/X.zarr": "'..'",
        "..\\outside\\X.zarr": "backslash",
        str(outside): "absolute",
        f"file://{outside}": "URL",
        f"simplecache::{outside}": "URL",
        f"{service.url}/X.zarr": "URL",
        "door/X.zarr": "outside",
        "door/absent.zarr": "outside",
        ".distl1/jobs.sqlite": "own files",
        ".": "root itself",
        "a\0b": field,
        "n" * 300: "too long",
    }.items():
        refusal = api.post("/jobs", json=GOOD | {field: name})
        assert refusal.status_code == 422 and cause in refusal.json()["detail"], name


@pytest.mark.parametrize(
    "change",
    [
        {"scheduler": "tcp://127.0.0.1:1"},
        {"init": "gASVAA=="},
        {"rank": 0},
        {"rank": "2"},
        {"rank": True},
        {"method": "os.system"},
        {"delimiter": "ab"},
        {"ridge": float("nan")},
        {"source": "absent.zarr"},
        {"source": "\ud800"},
        {"output": "small.zarr/fit"},
        {"variable": "../X"},
    ],
    ids=ascii,
)
def test_only_valid_submissions_are_taken(api, change):
    headers = {"Content-Type": "application/json"}
    refusal = api.post("/jobs", content=json.dumps(GOOD | change), headers=headers)
    assert refusal.status_code == 422 and next(iter(change)) in refusal.json()["detail"]


def test_a_field_of_several_types_is_refused_in_one_sentence(api):
    detail = api.send_job(rank=0).json()["detail"]
    assert detail.count("'rank'") == 1 and detail.endswith("1, or 'auto'")


def test_only_json_of_the_stated_size_is_taken(api):
    def status(content, kind="application/json"):
        return api.post("/jobs", content=content, headers={"Content-Type": kind}).status_code

    assert status(json.dumps(GOOD), "text/plain") == 415
    assert status(b"{") == status(b"") == status(b"[]") == 422
    assert status(b'{"\xff": 1}') == 400
    assert status(b"[" * 10_000) in (400, 422)  # Too deep, or cut short: Pythons differ.
    assert status(b"{}".ljust(16384)) == 422
    assert status(b"{}".ljust(16385)) == status(iter([b" " * 9000] * 2)) == 413


@pytest.mark.parametrize("token", [None, "wrong", TOKEN[:-1], TOKEN + "x"])
def test_everything_but_the_probes_needs_the_token(service, api, token):
    paths = api.get("/openapi.json").json()["paths"]
    calls = [(method, path) for path in paths for method in paths[path]]
    calls += [
        ("get", path) for path in ("/", "/openapi.json", "/docs", "/docs/swagger-ui.css", "/x")
    ]
    with Api(service.url, token) as stranger:
        answers = {call: stranger.request(*call) for call in calls}
    let_in = {path: a.status_code for (_, path), a in answers.items() if a.status_code != 401}
    assert let_in == {"/healthz": 200, "/readyz": 200}
    assert answers["post", "/jobs"].headers["WWW-Authenticate"] == "Bearer"


def test_the_docs_page_asks_for_the_token_and_needs_no_other_host(service, api):
    with Api(service.url, None) as browser:
        page = browser.get("/docs").text
    assert 'type="password"' in page and "://" not in page
    fetched = re.findall(r'"(openapi\.json|docs/[\w.-]+)"', page)
    assert [api.get(path).status_code for path in fetched] == [200] * 3
    assert "HTTPBearer" in api.get("/openapi.json").json()["components"]["securitySchemes"]


def test_a_browser_submits_watches_cancels_and_opens_a_report(tab, service, api):
    name = "<img src=x onerror=alert(1)>&amp;"
    np.save(service.root / f"{name}.npy", GAPPY)
    urls, complaints = [], []
    tab.on("request", lambda request: urls.append(request.url))
    tab.on("pageerror", lambda error: complaints.append(error.message))
    tab.on("console", lambda note: "Policy" in note.text and complaints.append(note.text))

    def submit(kind, **fields):
        tab.get_by_label(kind).check()
        for field, value in fields.items():
            tab.locator(f"#field-{field}").fill(str(value))
        tab.keyboard.press("Enter")
        return tab.get_by_role("article").filter(has_text=f"To {fields['output']}")

    assert "default-src 'none'" in tab.goto(service.url).headers["content-security-policy"]
    for token, answer in (("wrong", "The token is wrong."), (TOKEN, "New job")):
        tab.get_by_label("Token").fill(token)
        tab.keyboard.press("Enter")
        tab.get_by_text(answer).wait_for()
    tab.get_by_text("More options").click()

    fit = submit(
        "Fit factors", source="large.zarr", output="watched", rank=4, tol=0, max_iter=10**6
    )
    fit.get_by_role("img", name="objective").wait_for()
    line = fit.locator("polyline").get_attribute("points")
    fit.locator(f"polyline:not([points='{line}'])").wait_for(state="attached")
    fit.get_by_role("button", name="Cancel").press("Enter")
    fit.get_by_text("cancelled", exact=True).wait_for()
    job = api.get("/jobs").json()["jobs"][0]
    assert (job["state"], job["request"]["rank"], job["request"]["tol"]) == ("cancelled", 4, 0)

    submit("Fill gaps", source=name, output="refused.npy")
    tab.get_by_role("alert").filter(has_text=f"'{name}' does not exist").wait_for()
    submit("Fill gaps", source=f"{name}.npy", output=f"{name}.odd").get_by_text(
        f"{name}.odd has no known ending"
    ).wait_for()

    fill = submit("Fill gaps", source=f"{name}.npy", output=f"{name}-filled.npy")
    with tab.expect_download() as download:
        fill.get_by_role("button", name="Download").click()
    assert np.array_equal(np.load(download.value.path()), distl1.fill(GAPPY))
    assert download.value.suggested_filename.endswith("&amp;-filled.npy")
    fill.get_by_role("button", name="Open the report").click()
    report = tab.frame_locator("iframe")
    assert report.locator("h1").inner_text() == f"Gaps filled in {name}.npy"
    assert report.locator("img").first.bounding_box()["width"] > 500
    assert fill.locator("h3").inner_text() == f"Fill of {name}.npy"
    assert not tab.locator("img").count() and not complaints
    own = (service.url, f"blob:{service.url}", "data:")
    assert all(url.startswith(own) and TOKEN not in url for url in urls)


def test_pages_of_jobs_join_up(api, client, monkeypatch):
    ids = [api.ended(api.submit())["id"] for _ in range(3)]
    first = api.get("/jobs", params={"limit": 2}).json()
    second = api.get("/jobs", params={"limit": 1, "before": first["next"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    monkeypatch.setattr("distl1.service.client.LARGEST_PAGE", 2)
    listed = json.loads(client("jobs", "--limit", 3, "--json")[1])["jobs"]
    assert [job["id"] for job in listed] == ids[::-1]
    assert ids[0] in client("jobs", "--limit", 5000)[1]
    assert api.get("/jobs/unknown").status_code == 404


def test_submit_waits_and_jobs_downloads(service, client, tmp_path):
    command = ("submit", "small.zarr", "--rank", 2, "-o", "[red]cli.zarr", "--seed", 3)
    code, out, err = client(*command, "--wait", "--json", "--idempotency-key", "cli")
    job = json.loads(out)
    assert (code, job["state"]) == (0, "succeeded") and "objective" in err
    assert client(*command, "--idempotency-key", "cli")[1] == f"{job['id']}\n"
    assert re.search(rf"{job['id']} +succeeded .* \[red\]cli.zarr", client("jobs")[1])
    assert client("jobs", job["id"], "--factors", "f.npz", "--report", "r.html")[0] == 0
    assert same_factors(np.load("f.npz"), distl1.factorize(SMALL, 2, seed=3))
    report = (tmp_path / "r.html").read_text()
    assert "data:image/" in report and str(service.root) not in report
    assert "--overwrite" in client("jobs", job["id"], "--factors", "f.npz")[2]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f.npz", "r.html"]
    assert service.api.get(f"/jobs/{job['id']}/factors", headers={"Range": "x"}).is_client_error
    service.wait_for(lambda: not any((service.root / ".distl1/downloads").iterdir()))


def test_the_client_cancels_and_reports_failures(api, client, monkeypatch):
    code, out, _ = client("jobs", api.submit(**ENDLESS), "--cancel", "--wait")
    assert code == 0 and "cancelled" in out
    code, _, err = client("submit", "small.zarr", "--rank", 99, "-o", "high.zarr", "--wait")
    assert code == 1 and "rank" in err.splitlines()[-1]
    code, _, err = client("submit", "../x", "--rank", "auto", "-o", "x.zarr")
    assert code == 2 and err.count("\n") == 1 and "'..'" in err
    assert client("jobs", "x?y#z")[::2] == (2, "distl1: error: there is no job 'x?y#z'\n")
    monkeypatch.delenv("DISTL1_TOKEN")
    assert "DISTL1_TOKEN" in client("jobs")[2]
