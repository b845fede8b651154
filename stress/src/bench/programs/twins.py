"""The twins for Python, SQLite and Oxigraph: twins.py PEER NAME SIZE. Both stores are in memory."""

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


def python(_name: str, size: int) -> Work:
    def bigint() -> int:
        product = 1
        for n in range(1, size + 1):
            product *= 2 * n + 1
        return product % 998244353

    return bigint


def sqlite(name: str, size: int) -> Work:
    import sqlite3

    db = sqlite3.connect(":memory:")
    db.execute("CREATE TABLE facts (s, p, o, PRIMARY KEY (s, p, o)) WITHOUT ROWID")
    db.execute("CREATE INDEX by_predicate ON facts (p, o, s)")
    db.execute("CREATE INDEX by_object ON facts (o, s, p)")

    def found(query: str, *values: object) -> int:
        return len(db.execute(query, values).fetchall())

    def load() -> int:
        with db:
            db.executemany("INSERT OR IGNORE INTO facts VALUES (?, ?, ?)", library(size))
        return found("SELECT s FROM facts WHERE p = 'topic' AND o = 't3'")

    def lookup() -> int:
        papers = size // 4
        query = "SELECT o FROM facts WHERE s = ? AND p = 'cites'"
        return sum(found(query, f"a{n * 104729 % papers}") for n in range(papers, 0, -1))

    def join() -> int:
        query = """SELECT third.o FROM facts first CROSS JOIN facts second CROSS JOIN facts third
                   WHERE first.p = 'topic' AND first.o = ? AND second.s = first.s AND second.p = 'cites'
                   AND third.s = second.o AND third.p = 'cites'"""
        return sum(found(query, f"t{topic}") for topic in range(1, 21))

    def holdings(account: int) -> int:
        return db.execute("SELECT o FROM facts WHERE s = ? AND p = 'holds'", (account,)).fetchone()[0]

    def transfer() -> int:
        for clerk in range(1, 9):
            for n in range(size // 8, 0, -1):
                with db:
                    for account, change in ((clerk * 97 + n * 5) % 1024, -1), ((clerk + n * n) % 1024, 1):
                        db.execute("UPDATE facts SET o = ? WHERE s = ? AND p = 'holds'", (holdings(account) + change, account))
        return sum(account * holdings(account) for account in range(1024))

    if name == "transfer":
        with db:
            db.executemany("INSERT INTO facts VALUES (?, 'holds', 500)", [(account,) for account in range(1024)])
    elif name != "load":
        load()
    return {"load": load, "lookup": lookup, "join": join, "transfer": transfer}[name]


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
work = {"Python": python, "SQLite": sqlite, "Oxigraph": oxigraph}[peer](program, int(size))
started = time.perf_counter()
result = work()
print(result, round((time.perf_counter() - started) * 1e6))
