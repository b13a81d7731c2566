"""The viewer's web server. It answers only this computer, and only with data of its one result.

No request names a file: keys and runs are looked up in the result's tables.
"""

import json
import secrets
from collections.abc import Callable
from socketserver import TCPServer, ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

import bottle
import polars as pl

from mzloom.engine.folder import read_manifest
from mzloom.errors import InputError
from mzloom.report.script import asset, script
from mzloom.report.templates import render_template
from mzloom.result import Result
from mzloom.view.evidence import Evidence
from mzloom.view.spectra import Spectra

LOOPBACK = "127.0.0.1"
MAX_PORT = 65_535
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self' 'unsafe-eval'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data: blob:; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True
    address = ""
    """Of the page. Its random part keeps other users of this computer out."""

    def server_bind(self) -> None:
        # The standard one looks the host's name up, which may ask the network.
        TCPServer.server_bind(self)
        self.server_name, self.server_port = LOOPBACK, self.server_address[1]
        self.setup_environ()


class _Quiet(WSGIRequestHandler):
    def log_message(self, format: str, *arguments: Any) -> None:
        pass


def make_server(result: Result, port: int) -> Server:
    """With a port of 0, any free one is taken."""
    evidence = Evidence(result)
    if not 0 <= port <= MAX_PORT:
        raise InputError(f"The port must be from 0 to {MAX_PORT}, not {port}.")
    try:
        server = Server((LOOPBACK, port), _Quiet)
    except OSError as error:
        raise InputError(
            f"The port {port} cannot be used ({error.strerror}). Give another, or leave --port out."
        ) from None
    evidence.warm_up()
    secret = secrets.token_urlsafe(12)
    server.set_app(_application(evidence, server.server_port, secret))
    server.address = f"http://{LOOPBACK}:{server.server_port}/{secret}/"
    return server


def _application(evidence: Evidence, port: int, secret: str) -> Any:
    app, result, spectra = bottle.Bottle(), evidence.result, Spectra(evidence)
    hosts = {f"{LOOPBACK}:{port}", f"localhost:{port}"}

    def check_host() -> None:
        # A web page could otherwise point its own name at this computer, and read the answers.
        if bottle.request.environ.get("HTTP_HOST", "").lower() not in hosts:
            raise _refusal(403, "This viewer answers only at the address that it printed.")

    def serve(name: str, kind: str, answer: Callable[[], str]) -> None:
        def respond() -> Any:
            try:
                if read_manifest(result.path) != result.manifest:
                    raise InputError("The result has changed. Start `mzloom view` again.")
                text = answer()
            except InputError as error:
                return _refusal(404, str(error))
            except (OSError, pl.exceptions.PolarsError):
                return _refusal(500, "A table cannot be read. Repeat the command that made it.")
            return bottle.HTTPResponse(
                text, 200, {**_HEADERS, "Content-Type": f"{kind}; charset=utf-8"}
            )

        app.get(f"/{secret}/{name}")(respond)

    def asked(*names: str) -> list[str]:
        return [bottle.request.query.getunicode(name) or "" for name in names]

    def data(name: str, answer: Callable[[], Any]) -> None:
        serve(name, "application/json", lambda: json.dumps(answer(), allow_nan=False))

    def number(text: str) -> int:
        return int(text) if text.isdecimal() and len(text) < 9 else -1

    def chromatogram() -> Any:
        level, key, ion, run = asked("level", "key", "ion", "run")
        return evidence.chromatogram(level, key, number(ion), run)

    def spectrum() -> Any:
        level, key, place = asked("level", "key", "number")
        return spectra.chart(level, key, number(place))

    app.add_hook("before_request", check_host)
    for status in (404, 405):
        app.error(status)(lambda _: "There is no such page. Use the address that was printed.")
    serve("", "text/html", lambda: render_template("view/view.html", name=result.path.name))
    serve("charts.js", "text/javascript", script)
    serve(
        "view.js",
        "text/javascript",
        lambda: asset("report", "explorer.js") + asset("view", "view.js"),
    )
    data(
        "levels",
        lambda: {
            "levels": list(evidence.rows),
            "hasSpectra": evidence.cohort.has_spectra,
            "palette": result.manifest["settings"]["report"]["palette"],
        },
    )
    data("index", lambda: evidence.level(*asked("level")).index())
    data("values", lambda: evidence.values(*asked("level", "key")))
    data(
        "ions",
        lambda: [
            {"label": ion.label, "runs": ion.runs} for ion in evidence.ions(*asked("level", "key"))
        ],
    )
    data("chromatogram", chromatogram)
    data("spectra", lambda: spectra.labels(*asked("level", "key")))
    data("spectrum", spectrum)
    return app


def _refusal(status: int, message: str) -> Any:
    return bottle.HTTPResponse(
        message, status, {**_HEADERS, "Content-Type": "text/plain; charset=utf-8"}
    )
