"""The real W&B client: offline, and against a stand-in for the service on the loopback interface."""

import gzip
import json
import os
import pty
import re
import signal
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import support
import wandb

from airfl_lightning.cli.main import main
from airfl_lightning.runs import tracking

pytestmark = pytest.mark.slow  # each run starts W&B's helper process

KEY = 40 * "a"
DIVERGENCES = ("measured", "expected", "bound", "bound_paper")


class Service(ThreadingHTTPServer):
    """Keeps what the client sends. A line of history goes to the offset that the client names."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.histories, self.views, self.refuses = {}, [], False

    def rounds(self):
        return {name: rounds_of(map(json.loads, lines)) for name, lines in self.histories.items()}

    def answer(self, operation, given):
        project = {"id": "p", "name": given.get("project"), "entity": {"id": "e", "name": "team"}}
        if operation == "RunResumeStatus":
            lines = self.histories.get(given["name"])
            counts = {"historyLineCount": len(lines or ()), "eventsLineCount": 0, "logLineCount": 0}
            tails = {"historyTail": json.dumps((lines or [])[-1:]), "eventsTail": "[]", "summaryMetrics": "{}"}
            run = {"id": "r", "name": given["name"], "config": "{}", "wandbConfig": '{"t": 1}', **counts, **tails}
            return {"model": project | {"bucket": run if lines else None}}
        if operation == "UpsertBucket":
            return {"upsertBucket": {"bucket": {"id": "r", "name": given["name"], "project": project}}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":
            return {"createArtifact": {"artifact": {"id": "a", "state": "COMMITTED", "artifactSequence": {}}}}
        if operation == "UpsertView2":
            self.views.append(given)
            return {"upsertView": {"view": {"id": "v", "name": given["name"]}, "inserted": True}}
        return {"viewer": {"id": "u", "entity": "team", "username": "user"}}


class Handler(BaseHTTPRequestHandler):
    def do_PUT(self):
        self._read()
        self._reply({})

    def do_POST(self):
        content = self._read()
        if self.server.refuses:
            return self._reply({"errors": [{"message": "permission denied"}]}, 401)
        if self.path.endswith("/graphql"):
            request = json.loads(content)
            operation = re.search(r"(?:query|mutation)\s+(\w+)", request["query"])[1]
            return self._reply({"data": self.server.answer(operation, request.get("variables") or {})})
        files = json.loads(content).get("files", {}) if self.path.endswith("/file_stream") else {}
        if chunk := files.get("wandb-history.jsonl"):
            lines = self.server.histories.setdefault(self.path.split("/")[-2], [])
            lines[chunk["offset"] : chunk["offset"] + len(chunk["content"])] = chunk["content"]
        return self._reply({})

    def _read(self):
        content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(content) if self.headers.get("Content-Encoding") == "gzip" else content

    def _reply(self, answer, status=200):
        content = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def _fresh_wandb():
    """W&B reads its environment once."""
    wandb.teardown()
    yield
    wandb.teardown()


@pytest.fixture
def service(monkeypatch):
    with Service() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        yield server
        wandb.teardown()
        server.shutdown()


@pytest.fixture
def tracked(tiny):
    return [*tiny, "--wandb.mode=auto"]


@pytest.fixture(scope="module")
def offline_run(tiny, tmp_path_factory):
    wandb.teardown()
    flags = ["--wandb.mode=offline", "--wandb.group=study", "--model.channel.rho=0.8", "--seed_everything=3"]
    return support.fit(tmp_path_factory.mktemp("runs") / "first", *tiny, *flags, "--trainer.max_steps=250")


class Mishap(pl.Callback):
    """Once for each working folder, after round 14: a crash, a pre-emption, or the death of W&B's helper."""

    def __init__(self, kind: str):
        self.kind = kind

    def on_train_batch_start(self, trainer, module, *arguments):
        if trainer.global_step != 14 or Path("happened").exists():
            return
        Path("happened").touch()
        module.flush()
        if self.kind == "crash":
            raise RuntimeError("the node is gone")
        if self.kind == "signal":
            os.kill(os.getpid(), signal.SIGTERM)
        else:
            helper = wandb.setup()._connection._proc._process
            helper.kill()
            helper.wait()


def mishap(kind):
    callback = {"class_path": f"{__name__}.Mishap", "init_args": {"kind": kind}}
    return [f"--trainer.callbacks+={json.dumps(callback)}", "--checkpoint.every_n_rounds=10"]


def wandb_pieces(run_dir):
    wandb.teardown()  # W&B's helper is still writing when a run's finish() returns
    return support.wandb_pieces(run_dir)


def rounds_of(history):
    """Without the chart's row, to which W&B adds the last round again."""
    return [row["round"] for row in history if not any(name.startswith("divergence_chart") for name in row)]


def logged_rounds(piece):
    return rounds_of(piece["history"])


def final_summary(piece):
    updates = (item for record in piece["records"] for item in record.summary.update)
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in updates}


def test_wandb_holds_the_rounds_and_the_values_of_metrics_csv(offline_run):
    (piece,) = wandb_pieces(offline_run)
    assert logged_rounds(piece) == list(range(1, 251))
    for sent, written in zip(piece["history"], support.metrics(offline_run), strict=False):
        assert all(f"divergence/{name}" in sent for name in DIVERGENCES)
        assert {name: value for name, value in sent.items() if name[0] != "_"} == {
            name: value for name, value in written.items() if value is not None
        }
    assert ("*", "round") in [(metric.glob_name, metric.step_metric) for metric in piece["metrics"]]


def test_the_chart_overlays_the_running_means_of_the_divergence_and_both_bounds(offline_run):
    (piece,) = wandb_pieces(offline_run)
    charts = [json.loads(item.value_json) for record in piece["records"] for item in record.config.update]
    assert any('"divergence_chart_table"' in json.dumps(chart) and "lineseries" in str(chart) for chart in charts)
    (path,) = offline_run.glob("wandb/offline-run-*/files/media/table/divergence_chart_table*.json")
    points, rows = json.loads(path.read_text())["data"], support.metrics(offline_run)
    for name in DIVERGENCES:
        means = np.cumsum([row[f"divergence/{name}"] for row in rows]) / np.arange(1, 251)
        curve = {index: value for index, key, value in points if key == name}
        assert curve == pytest.approx({index: means[index - 1] for index in range(2, 251, 2)})


def test_a_run_has_a_name_a_group_flat_keys_and_its_final_values(offline_run):
    (piece,), summary = wandb_pieces(offline_run), support.summary(offline_run)
    run, config = piece["run"], piece["config"]
    assert (run.display_name, run.run_group, run.project) == ("first", "study", "airfl")
    flat = {"scheme": "TruncatedInversion", "rho": 0.8, "num_clients": 7, "seed": 3, "threshold_rule": "optimal"}
    assert config.items() >= (flat | {"threshold": summary["threshold"]}).items()
    finals = {"final/accuracy": summary["val/accuracy"], "final/divergence": summary["divergence/measured"]}
    assert final_summary(piece).items() >= (finals | {"status": "finished"}).items()


def test_only_seeds_of_one_setting_share_the_key_that_the_workspace_averages_over(tracked):
    def setting(name, *flags):
        run_dir = support.fit(name, *tracked, "--trainer.max_steps=1", *flags)
        return wandb_pieces(run_dir)[0]["config"]["setting"]

    assert (
        setting("a") == setting("b", "--seed_everything=1", "--wandb.tags=[x]") != setting("c", "--data.batch_size=5")
    )


def test_the_saved_workspace_names_only_what_a_real_run_logs(offline_run, service, capsys):
    assert main(["dashboard", "--group", "study"]) == 0
    (view,), (piece,) = service.views, wandb_pieces(offline_run)
    assert (view["entityName"], view["projectName"]) == ("team", piece["run"].project)
    assert capsys.readouterr().out.splitlines()[-1].startswith(f"{service.url}/team/airfl?nw=")

    spec = json.loads(view["spec"])["section"]
    panels = [panel["config"] for section in spec["panelBankConfig"]["sections"] for panel in section["panels"]]
    named = {name for panel in panels for name in (panel["xAxis"], *panel.get("metrics", [panel.get("yAxis")]))}
    named |= {"{section}:{name}".format(**key) for key in spec["runSets"][0]["grouping"]}
    logged = {name for row in piece["history"] for name in row}
    logged |= {f"config:{name}.value" for name, value in piece["config"].items() if value is not None}
    logged |= {f"summary:{name}" for name, value in final_summary(piece).items() if value is not None}
    assert len(named) > 10
    assert named <= logged
    assert spec["runSets"][0]["filters"]["filters"][0]["value"] == piece["run"].run_group


def test_a_workspace_that_the_service_refuses_is_a_one_line_error(service, capsys):
    service.refuses = True
    assert main(["dashboard", "--entity", "team"]) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith(f"error: saving the workspace at {service.url} failed")


def test_without_credentials_a_run_at_a_terminal_is_offline_and_says_once_how_to_sync(tracked):
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_MODE"}
    master, terminal = pty.openpty()  # W&B prompts only if it sees one
    command = [*support.COMMAND, "fit", *tracked, "--run_dir=run"]
    try:
        result = subprocess.run(
            command, stdin=terminal, stderr=terminal, stdout=subprocess.PIPE, env=environment, timeout=300, check=True
        )
    finally:
        os.close(master)
        os.close(terminal)
    assert result.stdout.count(b"wandb sync run/wandb/offline-run-*") == 1
    assert logged_rounds(wandb_pieces("run")[0]) == list(range(1, 21))


def test_a_requeued_run_is_one_run_and_the_printed_command_joins_its_pieces(tracked, service, capsys):
    flags = [*tracked, "--wandb.mode=offline", *mishap("signal")]
    support.fit("my run", *flags, status=128 + signal.SIGTERM)
    support.fit("my run", *flags)
    pieces, run_id = wandb_pieces("my run"), support.summary("my run")["wandb_id"]
    assert [piece["run"].run_id for piece in pieces] == [run_id, run_id]
    ends = sorted((final_summary(piece)["status"], final_summary(piece)["final/accuracy"]) for piece in pieces)
    assert ends == [("finished", support.summary("my run")["val/accuracy"]), ("interrupted", None)]
    assert [row["round"] for row in support.metrics("my run")] == list(range(1, 21))
    assert not service.histories

    arguments = re.findall(r"upload it with: wandb (.*)", capsys.readouterr().out)[-1]
    subprocess.run(["sh", "-c", f'"$0" -m wandb {arguments}', sys.executable], timeout=300, check=True)
    assert service.rounds() == {run_id: list(range(1, 21))}


def test_rounds_replayed_after_a_crash_reach_the_same_online_run(tracked, service, monkeypatch, capsys):
    # As `wandb login` leaves the key.
    monkeypatch.delenv("WANDB_API_KEY")
    monkeypatch.setenv("NETRC", str(Path("netrc").absolute()))
    Path("netrc").write_text(f"machine 127.0.0.1:{service.server_port}\n  login user\n  password {KEY}\n")
    with pytest.raises(RuntimeError, match="the node is gone"):
        support.fit("run", *tracked, *mishap("crash"))
    support.fit("run", *tracked, *mishap("crash"))
    run_id = support.summary("run")["wandb_id"]
    assert service.rounds() == {run_id: [*range(1, 15), *range(11, 21)]}
    assert [row["round"] for row in support.metrics("run")] == list(range(1, 21))
    assert f"{service.url}/team/airfl/runs/{run_id}" in capsys.readouterr().out


def test_a_second_run_starts_from_the_same_working_folder_which_stays_clean(tracked):
    for name in ("one", "two"):
        support.fit(f"runs/{name}", *tracked, "--trainer.max_steps=2")
        assert Path(f"runs/{name}/config.yaml").is_file()
    assert [path.name for path in Path().iterdir()] == ["runs"]
    assert support.summary("runs/one")["wandb_id"] != support.summary("runs/two")["wandb_id"]


@pytest.mark.parametrize("fault", ["a refused key", "a malformed key", "no answer"])
def test_a_run_that_cannot_go_online_says_so_and_logs_offline(tracked, service, monkeypatch, capsys, fault):
    service.refuses = True
    if fault == "a malformed key":
        monkeypatch.setenv("WANDB_API_KEY", "short")
    if fault == "no answer":
        monkeypatch.setattr(Handler, "do_POST", lambda handler: None)
        monkeypatch.setattr(tracking, "_ONLINE_TIMEOUT_S", 1.0)
    support.fit("run", *tracked)
    assert re.findall(r"W&B failed .*\)\. (.*);", capsys.readouterr().err) == ["The run logs offline"]
    assert logged_rounds(wandb_pieces("run")[0]) == list(range(1, 21))


@pytest.fixture(scope="module")
def untracked_run(tiny, tmp_path_factory):
    return support.fit(tmp_path_factory.mktemp("runs") / "untracked", *tiny)


@pytest.mark.parametrize("broken", ["setup", "init", "Run.log", "plot.line_series", "Run.finish"])
def test_a_wandb_failure_never_stops_training(tracked, untracked_run, monkeypatch, capsys, broken):
    finish = wandb.Run.finish

    def fail(*arguments, **options):
        if broken == "Run.finish":  # no open run is left to later tests
            finish(*arguments, **options)
        raise OSError("no space left")

    monkeypatch.delenv("WANDB_MODE")
    with monkeypatch.context() as patch:
        patch.setattr(f"wandb.{broken}", fail)
        support.fit("run", *tracked)
    assert capsys.readouterr().err.count("W&B failed (no space left)") == 1
    assert support.summary("run")["status"] == "finished"
    support.assert_same_run("run", untracked_run)


def test_the_death_of_wandbs_helper_costs_neither_this_run_nor_the_next_ones_log(tracked, untracked_run, capsys):
    support.fit("run", *tracked, *mishap("helper"))
    assert "W&B failed" in capsys.readouterr().err
    support.assert_same_run("run", untracked_run)
    support.fit("next", *tracked)
    assert logged_rounds(wandb_pieces("next")[0]) == list(range(1, 21))
