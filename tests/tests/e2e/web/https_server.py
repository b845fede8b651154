"""Answers with the path, the client's port and the body, as JSON. /text is no JSON, and closes."""
import http.server
import json
import ssl


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        body = "text" if self.path == "/text" else json.dumps([self.path, self.client_address[1], sent])
        self.send_response(200)
        self.send_header(*(("Connection", "close") if body == "text" else ("Content-Length", len(body))))
        self.end_headers()
        self.wfile.write(body.encode())

    do_POST = do_GET


server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("cert.pem", "key.pem")
server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
