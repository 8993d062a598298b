"""The current ClickHouse engine, from PyPI's chdb, behind as much of the HTTP interface as Waypost uses."""

import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from chdb.session import Session

SESSION = Session("chdb")


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        settings = dict(parse_qsl(urlsplit(self.path).query))
        settings.pop("wait_end_of_query", None)
        query = settings.pop("query", None)
        if query:
            Path("rows").write_bytes(body)
            query = query.replace(" FORMAT ", " FROM INFILE 'rows' FORMAT ")
        try:
            for name, value in settings.items():
                SESSION.query(f"SET {name} = '{value}'")
            status, reply = 200, SESSION.query(query or body.decode(), "TSV").bytes()
        except RuntimeError as error:
            status, reply = 500, str(error).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)


HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
