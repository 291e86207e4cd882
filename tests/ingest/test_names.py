"""Routes, statements and labels from raw text, with no id or literal left in them."""

import json
from collections import Counter
from itertools import product
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
import pytest

from qnlog.engine.rows import NONE
from qnlog.ingest.naming.routes import as_routes, labels, routes, routes_in_lines, without_requests
from qnlog.ingest.naming.statements import statements
from qnlog.ingest.naming.tally import Ending, NameTally
from qnlog.measuring import read_and_measure
from qnlog.options import make_options

WORDS = ["".join(letters) + "son" for letters in product(ascii_lowercase[6:], repeat=3)]


def named(name_of, *columns):
    names, rows = name_of(*map(pa.array, columns))
    return names.take(rows).to_pylist()


ROUTES = {
    "GET /items/543943 HTTP/1.1": "GET /items/{id}",
    "GET /items/7?token=secret HTTP/1.1": "GET /items/{id}",
    "POST https://shop.example:8443/orders/12/invoice HTTP/2.0": "POST /orders/{id}/invoice",
    "GET http://shop.example HTTP/1.1": "GET /",
    "/api/v2/users/3f2b8c1e-aaaa-4bbb-8ccc-0123456789ab/": "/api/v2/users/{id}/",
    "/api/v1/users/ann@example.org": "/api/v1/users/{id}",
    "/cart;jsessionid=A1B2C3": "/cart",
    "/login;jsessionid=A1B2C3#top": "/login",
    "/static/app.4f3a99.js": "/static/{id}.js",
    "/static/app.4f3a99.css": "/static/{id}.css",
    "/static/jquery.min.js": "/static/jquery.min.js",
    "/oauth2/token": "/oauth2/token",
    "/s/aBcDeFgHiJ": "/s/{id}",
    "/rpc/getOrdersByDateRange": "/rpc/getOrdersByDateRange",
    "/wiki/%E6%97%A5%E6%9C%AC": "/wiki/{id}",
    "/items/:item": "/items/{id}",
    "\\x16\\x03\\x01": "",
    "-": "",
}


def test_routes():
    assert named(routes, list(ROUTES)) == list(ROUTES.values())


def test_the_quick_way_to_like_paths_changes_no_route():
    random, parts = (
        np.random.default_rng(0),
        ["a", "v1", "v10", "123", "x1.js", "1234.js", ".", ";p=123", "?", "#", "/"],
    )
    paths = ["/" + "".join(random.choice(parts, 5)) for _ in range(3000)]
    assert named(routes, paths) == as_routes(pa.array(paths)).to_pylist()


def test_a_method_in_a_column_of_its_own_or_in_free_text():
    assert named(routes, ["/a/1", "/a/2", "PUT /a/3"], ["get", "-", "PUT"]) == ["GET /a/{id}", "/a/{id}", "PUT /a/{id}"]
    lines = ['[GIN] 200 | 1.2ms | ::1 | GET      "/users/42?x=1"', "path=/users/7 method=POST took=3ms", "done in 3ms"]
    assert named(routes_in_lines, lines) == ["GET /users/{id}", "POST /users/{id}", ""]


def test_labels_keep_their_words():
    found = named(labels, ["01 Login", "Order 123456", "http://h/items/5?x=1", "Open /items/5?x=1"])
    assert found == ["01 Login", "Order {id}", "/items/{id}", "Open /items/{id}"]


@pytest.mark.parametrize(
    ("statement", "shape"),
    [
        ("SELECT * FROM t1 WHERE a = 42 AND b = 'O''Brien';", "SELECT * FROM t1 WHERE a = ? AND b = ?"),
        (r"select 1 from t where a = 'O\'Brien' and b = -1.5e-3", "select ? from t where a = ? and b = ?"),
        (r"select x from t where a = 'C:\' and b = 'ann'", "select x from t where a = ? and b = ?"),
        (
            'SELECT "u"."id" FROM "u" WHERE "u"."id" IN ($1, $2) /* ann\'s */',
            'SELECT "u"."id" FROM "u" WHERE "u"."id" IN (...)',
        ),
        ('UPDATE `u` SET name = "ann" -- it\'s\n WHERE id IN (1,2,3)', "UPDATE `u` SET name = ? WHERE id IN (...)"),
        ("INSERT INTO log_20260301 (a) VALUES (1), ('x')", "INSERT INTO log_? (a) VALUES (...)"),
        ("UPDATE t SET a = a + -5", "UPDATE t SET a = a + ?"),
        ("SELECT f($tag$ ann's $tag$, x'ff')", "SELECT f(?, ?)"),
        ("SELECT a FROM t WHERE b = 'cut sho", "SELECT a FROM t WHERE b = ?"),
        (f"SELECT {', '.join(WORDS[:20])} FROM t", "SELECT ... FROM t"),
    ],
)
def test_the_shape_of_a_statement(statement, shape):
    assert named(statements, [statement]) == [shape]


def test_a_quoted_line_keeps_no_id():
    assert (
        without_requests('[02/Mar/2026] "GET /items/5?t=x HTTP/1.1" url=/a?b')
        == '[02/Mar/2026] "GET /items… HTTP/1.1" url=/a…'
    )


def add(tally, paths, seconds=1.0, ending=Ending.SERVED):
    size, end = len(paths), np.broadcast_to(np.multiply(seconds, 1e9), len(paths)).astype(np.int64)
    visits = {"arrival": np.zeros(size, np.int64), "start": np.full(size, NONE), "end": end}
    visits |= {"device": np.zeros(size, int), "dropped": np.zeros(size, bool)}
    tally.add(routes(pa.array(paths)), ["app"], visits, np.full(size, ending), np.ones(size, bool))
    return tally


def jobs_by_name(tally):
    found = Counter()
    for row in tally.finish().to_pylist():
        found[row["name"]] += row["jobs"]
    return dict(found)


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ([f"/users/{name}/posts" for name in WORDS[:500]], {"/users/{id}/posts": 500}),
        ([f"/a.b/{name}{end}" for name in WORDS for end in ("", ".js")], {"/a.b/{id}": 8000, "/a.b/{id}.js": 8000}),
        ([f"/users/{name}" for name in WORDS[:30]] * 50, {"/users/{id}": 1500}),
        (
            [f"GET /users/{name}" for name in WORDS[:500]]
            + ["POST /users/login"] * 40
            + [f"GET /users/{WORDS[0]}"] * 90,
            {"GET /users/{id}": 590, "POST /users/login": 40},
        ),
        (["/u/a1", "/u/b2", "/u/ann", "/u/new", "/u/new"], {"/u/{id}": 3, "/u/new": 2}),
        (
            [f"/shop/user/{name}" for name in WORDS[:99]] + ["/blog/user/ann"] * 9,
            {"/shop/user/{id}": 99, "/blog/user/{id}": 9},
        ),
        (["/about", "/help", "/api/cart"], {"/about": 1, "/help": 1, "/api/cart": 1}),
        ([f"/img/{name}.png" for name in WORDS[:99]], {"/img/{id}.png": 99}),
    ],
    ids=[
        "names",
        "very many",
        "regular users",
        "a route among names",
        "an id with no digit",
        "like a sibling",
        "few words",
        "files",
    ],
)
def test_words_that_are_ids(paths, expected):
    assert jobs_by_name(add(NameTally(), paths)) == expected


def test_many_routes_are_told_from_many_ids_by_their_times():
    paths = [f"/api/{name}" for name in WORDS[:60]] * 20
    assert len(jobs_by_name(add(NameTally(), paths, np.tile(np.geomspace(0.01, 1, 60), 20)))) == 60
    assert len(jobs_by_name(add(NameTally(), paths, np.random.default_rng(0).exponential(1, 1200)))) == 1


def test_probes_are_one_row_and_a_missing_item_stays_with_its_route():
    tally = add(NameTally(), ["/items/1"] * 900 + ["/"] * 100)
    add(tally, ["/items/2", *(f"/{name}/setup.php" for name in WORDS[:8])], ending=Ending.NOT_FOUND)
    assert jobs_by_name(tally) == {"/items/{id}": 901, "/": 100, "(not found)": 8}


def test_memory_is_bounded_and_no_job_or_late_name_slips_through(monkeypatch):
    monkeypatch.setattr("qnlog.ingest.naming.tally._MAX_ROWS", 400)
    tally = NameTally()
    for first in range(0, 6000, 300):
        tally.merge(add(NameTally(), [f"/users/{name}" for name in WORDS[first : first + 300]]))
        assert sum(map(len, tally._tables)) <= 400
    assert jobs_by_name(add(tally, ["/users/ann"] * 30)) == {"/users/{id}": 6030}


STAMPS = [f"2026-03-02 10:00:{second:02d}.000" for second in range(40)]
QUERY = "SELECT a FROM t WHERE b = ?"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("{t} UTC [7] LOG:  duration: {ms}.0 ms  statement: SELECT a\n\tFROM t WHERE b = 'ann{n}'", QUERY),
        ("{t} UTC [7] LOG:  statement: SELECT a FROM t WHERE b = 'ann'\n{t} UTC [7] LOG:  duration: {ms}.0 ms", QUERY),
        (
            '{t} UTC,"u","d",7,"h",x,1,"SELECT",,,0,LOG,00000,"duration: {ms}.0 ms  statement: SELECT a\n'
            'FROM t WHERE b = \'""ann""\'",,,,"psql"',
            QUERY,
        ),
        (
            '{{"timestamp":"{t} UTC","pid":7,"error_severity":"LOG","message":"duration: {ms}.0 ms  '
            'statement: SELECT a\\nFROM t WHERE b = \'ann\'","application_name":"psql"}}',
            QUERY,
        ),
        (
            "# Time: {t}\n# Query_time: 0.00{ms}000  Lock_time: 0.0 Rows_sent: 1\nSET timestamp=1;\n"
            "SELECT a\nFROM t WHERE b = 'ann';",
            QUERY,
        ),
        ('Started GET "/u/{n}?by=ann" at {t}\nCompleted 200 OK in {ms}ms', "GET /u/{id}"),
        ("{t} INFO method=GET path=/u/{n}?by=ann status=200 duration={ms}ms", "GET /u/{id}"),
        (
            '{{"time":"{t}","duration_ms":{ms},"req":{{"method":"GET","url":"/u/{n}?by=ann"}},"referer_url":"/x"}}',
            "GET /u/{id}",
        ),
    ],
    ids=["stderr", "log_duration", "csvlog", "jsonlog", "mysql", "rails", "logfmt", "json"],
)
def test_each_kind_of_log_names_its_jobs_and_quotes_no_literal(write, line, name):
    text = "".join(line.format(t=stamp, n=number, ms=1 + number % 8) + "\n" for number, stamp in enumerate(STAMPS))
    measured = read_and_measure(write(text.encode(), "app.log"), make_options(), in_detail=True)
    assert measured.time_spent[["name", "jobs"]].to_numpy().tolist() == [[name, 40]]
    assert measured.time_spent["response_time"][0] == pytest.approx(0.0045)
    assert "ann" not in json.dumps([measured.input.examples, measured.input.guesses])


def test_a_column_can_be_named_or_none(write):
    log = write("arrival,completion,what\n" + "".join(f"{n},{n + 0.1 + n % 2 / 5},{'ab'[n % 2]}\n" for n in range(40)))

    def names(column):
        return read_and_measure(log, make_options(map={"name": column}), in_detail=True).time_spent["name"].tolist()

    assert (names("what"), names("-")) == (["b", "a"], ["queue"])
