"""A stand-in for the W&B service on the loopback interface, and reading what the real client wrote."""

import gzip
import json
import os
import re
import signal
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytorch_lightning as pl
import support
import wandb

KEY = 40 * "a"


class Service(ThreadingHTTPServer):
    """Keeps what the client sends. A line of history goes to the offset that the client names."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.histories, self.views, self.refuses, self.stalls = {}, [], False, False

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
        if self.server.stalls:
            return self._reply({}, 503)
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


class Mishap(pl.Callback):
    """Once for each working folder, after round 14: a crash, a signal, or the death of W&B's helper."""

    def __init__(self, kind: str):
        self.kind = kind

    def on_train_batch_start(self, trainer, module, *arguments):
        if trainer.global_step != 14 or Path("happened").exists():
            return
        Path("happened").touch()
        module.flush()
        if self.kind == "crash":
            raise RuntimeError("the node is gone")
        if self.kind.startswith("SIG"):
            os.kill(os.getpid(), signal.Signals[self.kind])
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


def sync(printed):
    """Run the last upload command in this output, as a shell would."""
    arguments = re.findall(r"wandb (sync .*\*)", printed)[-1]
    command = ["sh", "-c", f'"$0" -m wandb {arguments}', sys.executable]
    return subprocess.run(command, timeout=300, check=True, capture_output=True, text=True).stderr
