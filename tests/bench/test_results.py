import csv
import io
import math
import sys

import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from jaxcg import bench

pytestmark = pytest.mark.quick


def row(problem, method, nfev, start=0, solved=True):
    return bench.Run(
        problem, 4, start, method, solved, "CONVERGED", 3, nfev, 10, -1.5, 2.5e-7, 0.125, "p", "s"
    )


RESULTS = bench.Results(
    [
        row("p", "a", 10),
        row("p", "b", 80),
        row("q", "a", 40),
        row("q", "b", 20),
        row("r", "a", 5, solved=False),
        row("r", "b", 1500),
    ]
)
VERSION_1 = (
    "problem,n,start,method,solved,status,nit,nfev,njev,fun,grad_norm,seconds,protocol,setup,format\n"
    "p,4,0,a,1,CONVERGED,3,10,10,-1.5,2.5e-07,0.125,p,s,jaxcg-bench-1\n"
    "Moré,4,0,a,0,CONVERGED,3,1500,10,-1.5,2.5e-07,0.125,p,s,jaxcg-bench-1\n"
)
STORED = bench.Results([row("p", "a", 10), row("Moré", "a", 1500, solved=False)])


def cells(table):
    lines = [[cell.strip() for cell in line[1:-1].split(" | ")] for line in table.splitlines()]
    return lines[:1] + lines[2:]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.csv"


def test_costs():
    assert list(RESULTS.costs()["a"].values()) == [40, 70, math.inf]
    assert RESULTS.costs(lambda run: run.nit + run.nfev)["b"]["q", 4, 0] == 23


def test_costs_leave_out_what_an_interruption_left_unfinished():
    with pytest.warns(UserWarning, match="Left out"):
        costs = bench.Results(RESULTS.runs[:3]).costs("nfev")
    assert costs == {"a": {("p", 4, 0): 10}, "b": {("p", 4, 0): 80}}


def test_summary_worked_by_hand():
    assert cells(RESULTS.summary("nfev")) == [
        ["method", "solved of 3", "cheapest", "total values", "ratio to a"],
        ["a", "2", "1", "50", "1.000"],
        ["b", "3", "2", "100", "2.000"],
    ]
    assert cells(RESULTS.summary("nfev", baseline="b"))[1][-1] == "0.500"


def test_ratios_are_over_the_problems_that_both_solve():
    assert RESULTS.ratios("nfev") == pytest.approx({"a": 1, "b": 2})
    assert math.isnan(RESULTS.where(problem="r").ratios(baseline="b")["a"])


def test_spread_over_starts():
    runs = [row("p", "a", 10, start) for start in range(4)]
    runs += [row("p", "b", nfev, start) for start, nfev in enumerate([20, 30, 5, 15])]
    results = bench.Results(runs)
    assert cells(results.summary("nfev"))[2][-1] == "2.000 (0.500 to 3.000)"
    assert cells(results.table("nfev"))[1] == ["p", "4", "10 (10)", "20 (5 to 30)"]


def test_table():
    assert cells(RESULTS.table("nfev"))[3] == ["r", "4", "failed", "1,500"]


def test_names_do_not_become_markup():
    table = bench.Results([row("<b>|*", "_my_rule", 1)]).table()
    assert cells(table) == [["problem", "n", r"\_my_rule"], [r"\<b\>\|\*", "4", "31"]]


def test_where():
    assert [run.nfev for run in RESULTS.where(method="b", problem=["p", "r"])] == [80, 1500]


def test_profile_of_a_measure():
    ax = RESULTS.plot_profile("nfev", ax=Figure().subplots())
    assert ax.get_title() == "values"
    assert ax.lines[0].get_xdata()[:3].tolist() == [1, 2, 8]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RESULTS.costs("time"), "one of cost, nit"),
        (lambda: RESULTS.summary(baseline="c"), "one of a, b"),
        (lambda: RESULTS.where(size=4), "no 'size'"),
        (lambda: RESULTS.where(n=5).summary(), "No problem has a run"),
        (lambda: bench.Results([*RESULTS, *RESULTS]), "two runs"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_version_1_is_what_is_written(path):
    STORED.save(path)
    assert path.read_bytes() == VERSION_1.encode("utf-8-sig")


@settings(deadline=None, database=None, max_examples=60)
@given(
    name=st.text("ab1.=+-@'\";, é", min_size=1, max_size=6).filter(lambda s: s == s.strip()),
    value=st.floats(allow_nan=False),
)
def test_round_trip(tmp_path_factory, name, value):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    results = bench.Results([row(name, name, 1)._replace(fun=value)])
    results.save(path)
    assert bench.load(path) == results


@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_is_a_formula_or_a_name_that_looks_like_a_number(path, delimiter):
    names = ["=1+1", "+x", "-x", "@x", "a;=1+1", "1e5", "1-2"]
    bench.Results(row(name, name, 1)._replace(fun=-math.inf) for name in names).save(path)
    rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")), delimiter=delimiter)
    assert not [c for cells in rows for c in cells if c.startswith((*"=+-@", "1e5", "1-2"))]


def german(text):
    return text.replace(",", ";").replace(".", ",")


def reversed_columns(text):
    return "".join(",".join(["note", *line.split(",")[::-1]]) + "\n" for line in text.splitlines())


@pytest.mark.parametrize(
    "data",
    [
        VERSION_1.encode(),
        VERSION_1.rstrip().encode(),
        VERSION_1.replace("\n", "\r\n").encode(),
        VERSION_1.replace(",", "\t").encode(),
        VERSION_1.replace("a,1,", "a,TRUE,").replace("e-07", "E-07").encode(),
        german(VERSION_1).encode(),
        reversed_columns(VERSION_1).encode(),
        f"My results,,\n\n{VERSION_1},,,\n".encode(),
    ],
    ids=["plain", "unended", "crlf", "tabs", "retyped", "german", "columns", "title"],
)
def test_forms_that_spreadsheets_save(path, data):
    path.write_bytes(data)
    assert bench.load(path) == STORED


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (VERSION_1.encode("cp1252"), "CSV UTF-8"),
        (VERSION_1.encode("utf-16"), "CSV UTF-8"),
        (VERSION_1.replace("bench-1", "bench-2").encode(), "line 2.*Upgrade jaxcg"),
        (VERSION_1.replace("1500", "1.500").encode(), "line 3: nfev is '1.500'"),
        (VERSION_1.replace("0.125", '"1,250"').encode(), "line 2: seconds is '1,250'"),
        (VERSION_1.replace("njev", "grads").encode(), "lacks njev"),
        (VERSION_1.replace("Moré", "p").encode(), "lines 2 and 3"),
    ],
    ids=["code page", "utf-16", "newer", "thousands", "two marks", "column", "twice"],
)
def test_files_that_cannot_be_trusted(path, data, message):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=message):
        bench.load(path)


@pytest.mark.parametrize("lost", [2, 20, 67])
def test_a_row_cut_short_is_left_out(path, lost):
    path.write_bytes(VERSION_1.encode()[:-lost])
    with pytest.warns(UserWarning, match="line 3.*cut short"):
        assert bench.load(path).runs == STORED.runs[:1]


def two_runs():
    first = bench.Run(
        "a", 2, 0, "hs", True, "CONVERGED", 3, 7, 4, 0.5, 1e-7, 0.25, "cutest", "p-m-x"
    )
    return [first, first._replace(method="cd")]


def test_a_value_that_pandas_writes_as_a_blank_is_nan(path):
    first, second = two_runs()
    bench.Results([first._replace(**{bench.Run._fields[9]: math.nan}), second]).save(path)
    pandas.read_csv(path).to_csv(path, index=False)
    blank, other = bench.load(path)
    assert math.isnan(blank[9]) and other == second


def test_a_summary_warns_of_mixed_protocols_and_of_dropped_problems():
    first, second = two_runs()
    with pytest.warns(UserWarning, match="mix the protocols 'cutest', 'loose'"):
        bench.Results([first, second._replace(protocol="loose")]).summary()
    with pytest.warns(UserWarning, match="Left out.*: b"):
        bench.Results([first, second, first._replace(problem="b")]).summary()


@pytest.mark.parametrize("time", ["", "n/a"])
@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_missing_time_and_a_row_of_totals_load(tmp_path, time, ending):
    path = tmp_path / "runs.csv"
    bench.Results(two_runs()).save(path)
    text = path.read_text("utf-8").replace("0.25", time, 1)
    path.write_text(f"{text}Total,,,,2,,6,14,8,,,0.25,,,{ending}", "utf-8")
    results = bench.load(path)
    assert [run.nfev for run in results] == [7, 7] and results.ratios() == {"hs": 1, "cd": 1}
    with pytest.raises(ValueError, match=r"'hs' on 'a' .* has no seconds"):
        results.summary("seconds")


def test_a_missing_extra_is_named_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="`bench` extra"):
        bench.run(["hs"], bench.andrei(4, "Hager"), path=tmp_path / "runs.csv")
    assert not list(tmp_path.iterdir())
