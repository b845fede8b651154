"""Servers for the HTTP client, good and bad. Prints the ports of two plain ones and of one with TLS."""
import collections, gzip, http.server, json, ssl, threading, time

asked = collections.Counter()


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, _, query = self.path.partition("?")
        asked[self.command, self.path] += 1
        count = asked[self.command, self.path]
        if path == "/stall":
            time.sleep(600)
        elif path == "/drip":
            self.reply(200, Content_Length=10**6)
            while True:
                self.wfile.write(b"x")
                time.sleep(0.02)
        elif path == "/loop":
            self.reply(302, Location="loop")
        elif path in ("/302", "/307"):
            self.reply(int(path[1:]), Location=query)
        elif path == "/gzip":
            self.reply(200, gzip.compress(b"hello ") + gzip.compress(b"again"), Content_Encoding="gzip")
        elif path == "/cut-gzip":
            self.reply(200, gzip.compress(b"hello" * 100)[:-4], Content_Encoding="gzip")
        elif path == "/bomb":
            self.reply(200, gzip.compress(bytes(1 << 24)) * 1000, Content_Encoding="gzip")
        elif path == "/short":
            self.reply(200, b"abc", Content_Length=10)
            self.close_connection = True
        elif path == "/garbage":
            self.wfile.write(b"\x00\x01 no HTTP\r\n\r\n")
        elif path == "/hang-up" and count == 1:
            self.close_connection = True
        elif path == "/busy" and count < 3:
            self.reply(503)
        else:
            seen = {name: self.headers.get(name) for name in ("authorization", "cookie", "x-key")}
            seen.update(method=self.command, body=body.decode(), port=self.client_address[1], count=count)
            self.reply(200, json.dumps(seen).encode())

    do_POST = do_GET


class Server(http.server.ThreadingHTTPServer):
    def handle_error(self, *_):
        pass


servers = [Server(("127.0.0.1", 0), Handler) for _ in range(3)]
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("first.pem", "first.key")
servers[2].socket = context.wrap_socket(servers[2].socket, server_side=True)
for server in servers:
    print(server.server_port, flush=True)
    threading.Thread(target=server.serve_forever).start()
