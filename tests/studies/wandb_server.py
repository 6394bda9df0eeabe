"""A stand-in for W&B's server on the loopback address. It answers as W&B's own clients expect."""

import gzip
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PROJECT = {"id": "p", "name": "n2i", "entity": {"id": "e", "name": "team"}}


class WandbServer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status = 200
        self.runs, self.history, self.summaries, self.views, self.artifacts = {}, {}, {}, {}, []

    def answer(self, operation, given):
        if operation == "UpsertBucket":
            name = given.get("name") or given["id"]
            run = self.runs.setdefault(name, {})
            run |= {key: value for key, value in given.items() if value is not None}
            bucket = {"id": name, "name": name, "displayName": run.get("displayName"), "project": PROJECT}
            return {"upsertBucket": {"bucket": bucket}}
        if operation == "RunResumeStatus":
            return {"model": PROJECT | {"bucket": self._stored(given["name"])}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
            return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":  # as if it had the files already
            self.artifacts.append(given["input"])
            artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        if operation == "UpsertView2":
            key = given.get("id") or f"view{len(self.views)}"
            self.views[key] = given | {"id": key}
            return {"upsertView": {"view": self.views[key]}}
        if operation == "View":
            found = [{"node": view} for view in self.views.values() if view["name"] == given["viewName"]]
            return {"project": {"allViews": {"edges": found}}}
        viewer = {"id": "u", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "project": None, "serverInfo": {"features": []}}

    def _stored(self, name):
        if name not in self.runs:
            return None
        history, run = self.history.get(name, []), self.runs[name]
        counts = {"historyLineCount": len(history), "logLineCount": 0, "eventsLineCount": 0}
        tails = {"historyTail": json.dumps(list(map(json.dumps, history[-1:]))), "eventsTail": "[]"}
        kept = {"config": run["config"], "tags": run.get("tags", []), "wandbConfig": '{"t": 1}'}
        return (
            {"id": name, "name": name, "summaryMetrics": self.summaries.get(name, "{}")}
            | counts
            | tails
            | kept
        )


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        reply = {}
        if self.path == "/graphql" and self.server.status == 200:
            asked = json.loads(body)
            operation = re.search(r"(?:query|mutation) (\w+)", asked["query"])[1]
            reply = {"data": self.server.answer(operation, asked.get("variables") or {})}
        elif self.path.endswith("/file_stream"):
            name, files = self.path.split("/")[-2], json.loads(body).get("files", {})
            if history := files.get("wandb-history.jsonl"):
                self.server.history.setdefault(name, [])[history["offset"] :] = map(
                    json.loads, history["content"]
                )
            if summary := files.get("wandb-summary.json"):
                self.server.summaries[name] = summary["content"][-1]
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(text := json.dumps(reply).encode())))
        self.end_headers()
        self.wfile.write(text)

    do_PUT = do_POST

    def log_message(self, *_):
        pass
