"""The twins for Python and for Oxigraph, in memory: twins.py PEER NAME SIZE."""

import csv
import json
import sys
import time
from collections.abc import Callable, Iterator

Work = Callable[[], int]


def library(size: int) -> Iterator[tuple[str, str, str]]:
    papers = size // 4
    for n in range(papers, 0, -1):
        yield f"a{n % papers}", "topic", f"t{n % 100}"
        for step in (3, 11, 17):
            yield f"a{n % papers}", "cites", f"a{(n * step + step) % papers}"


def python(name: str, size: int) -> Work:
    compact = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
    if name.startswith("json"):
        orders = [{"id": n, "customer": f"customer {n % 977}", "total": n + 0.25, "paid": n % 3 == 0,
                   "note": 'leave it at "the door", please', "items": [n % 7, n % 11, n % 13]} for n in range(1, size + 1)]
        text = compact(orders)
        return (lambda: len(compact(orders))) if name == "json_out" else (lambda: len(json.loads(text)))
    if name == "csv_in":
        lines = [f'{n},customer {n % 977},{n}.25,"Oslo, Norway",2024-02-29\n' for n in range(1, size + 1)]
        return lambda: len(list(csv.reader(lines)))

    def bigint() -> int:
        product = 1
        for n in range(1, size + 1):
            product *= 2 * n + 1
        return product % 998244353

    return bigint


def answer_queries(size: int) -> None:
    """Answers lines of `REPEATS SPARQL`. The rows are written out by Oxigraph, so Python has no part in the time."""
    from pyoxigraph import QueryResultsFormat, RdfFormat, Store

    store, people = Store(), size // 5
    facts = (f":p{n} :city :c{n % 100}; :score {n * 7919 % 1000003}; "
             f":knows :p{(n + 1) % people}, :p{(n * 7 + 2) % people}, :p{(n * 7 + 3) % people}." for n in range(people))
    store.bulk_load("@prefix : <urn:kc3:sym:> .\n" + "\n".join(facts), RdfFormat.TURTLE)
    for line in sys.stdin:
        repeats, query = line.split(" ", 1)
        began = time.perf_counter()
        for _ in range(int(repeats)):
            table = store.query(query).serialize(format=QueryResultsFormat.TSV)
        elapsed = time.perf_counter() - began
        print(table.count(b"\n") - 1, round(elapsed * 1e6), flush=True)


def oxigraph(name: str, size: int) -> Work:
    from pyoxigraph import NamedNode, Quad, Store

    store = Store()

    def node(text: str) -> NamedNode:
        return NamedNode("k:" + text)

    def load() -> int:
        store.extend(Quad(*map(node, triple)) for triple in library(size))
        return len(list(store.quads_for_pattern(None, node("topic"), node("t3"))))

    def lookup() -> int:
        papers, cites = size // 4, node("cites")
        subjects = (node(f"a{n * 104729 % papers}") for n in range(papers, 0, -1))
        return sum(len(list(store.quads_for_pattern(subject, cites, None))) for subject in subjects)

    def join() -> int:
        query = "SELECT ?c { ?a <k:topic> <k:t%d> . ?a <k:cites> ?b . ?b <k:cites> ?c }"
        return sum(len(list(store.query(query % topic))) for topic in range(1, 21))

    if name != "load":
        load()
    return {"load": load, "lookup": lookup, "join": join}[name]


peer, program, size = sys.argv[1:]
if program == "queries":
    sys.exit(answer_queries(int(size)))
work = {"Python": python, "Oxigraph": oxigraph}[peer](program, int(size))
started = time.perf_counter()
result = work()
print(result, round((time.perf_counter() - started) * 1e6))
