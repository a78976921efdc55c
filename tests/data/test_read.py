import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmmc import InputError
from jmmc._data import cells
from jmmc._data.names import Wanted
from jmmc._data.reading import read_table

WANTED = Wanted(("conc",))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "table"

    def read(content, wanted=WANTED, **reading):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted, reading)

    return read


NUMBERS = st.floats(-1e9, 1e9)


@settings(max_examples=300)
@given(
    rows=st.lists(st.tuples(NUMBERS, st.none() | NUMBERS), max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", ",,"]),
    names=st.sampled_from([("t", "conc"), ("Time (h)", "CONC [µg/L]"), ("Day", "Conc")]),
    missing=st.sampled_from(["", "NA", "NaN", "#N/A", "."]),
    above=st.sampled_from(["", "# t and conc, 2024\n", "Study 7, conc over time\n\n", "sep", "# "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoted=st.booleans(),
    extras=st.booleans(),
)
def test_any_form_reads_back(
    read, rows, marks, names, missing, above, encoding, end, quoted, extras
):
    rows, (delimiter, decimal) = [*rows, (0.5, 0.25)], marks

    def cell(value):
        if value is None:
            return missing or ("NA" if delimiter == " " else "")
        text = repr(value).replace(".", decimal)
        return f'"{text}"' if quoted or decimal == delimiter else text

    lines = [list(names), *([cell(t), cell(y)] for t, y in rows)]
    if extras:
        lines = [[str(i or "index"), *line, "remark"] for i, line in enumerate(lines)]
    above = f"sep={delimiter}\n" if above == "sep" else above
    text = above + ("\n\n" if extras else "\n").join(delimiter.join(line) for line in lines)
    table = read(text.replace("\n", end).encode(encoding))
    expected = np.array(rows, float)
    expected = expected[np.lexsort(expected.T[::-1])]
    np.testing.assert_array_equal(np.column_stack([table.times, table.values["conc"]]), expected)


def test_frames_and_workbooks(read):
    frame = pd.DataFrame(
        {"Date": pd.to_datetime(["2024-03-01", "2024-02-28"]), "conc": [0.1, None]}
    )
    book = io.BytesIO()
    frame.to_excel(book, startrow=2)
    sources = frame, frame.set_index("Date"), frame.to_dict("list")
    for table in [read(book.getvalue()), *(read_table(s, WANTED, {}) for s in sources)]:
        np.testing.assert_array_equal([table.times, table.values["conc"]], [[0, 2], [np.nan, 0.1]])
        assert "2 rows" in table.report and "1 missing" in table.report and "'Date'" in table.report


@pytest.mark.parametrize(
    "text, reading, times, values",
    [
        ('t,conc\n0,"1,234"\n', {"decimal": "."}, [0], [1234]),
        ('t,conc\n0,"1,234"\n', {"decimal": ","}, [0], [1.234]),
        ('t,conc\n0,"1,234"\n1,"1,234.5"\n', {}, [0, 1], [1234, 1234.5]),
        (
            "t,conc\n0,<0.05\n1,2\n2,-999\n",
            {"missing": ["<0.05", "-999"]},
            [0, 1, 2],
            [np.nan, 2, np.nan],
        ),
        ("date,conc\n01/02/2024,1\n13/02/2024,2\n", {}, [0, 12], [1, 2]),
        ("date,conc\n01/02/2024,1\n01/03/2024,2\n", {"date_format": "%d/%m/%Y"}, [0, 29], [1, 2]),
        ("date;conc\n01.02.2024;1\n02.02.2024 06:00;2\n", {"time_unit": "hours"}, [0, 30], [1, 2]),
        ("date,conc\n31 Jan 2024,1\n1 Feb 2024,2\n", {}, [0, 1], [1, 2]),
        ("t,conc\nh,mg/L\n0,1\n", {}, [0], [1]),
        ("t,conc\n0:30,1\n26:30,2\n", {"time_unit": "hours"}, [0.5, 26.5], [1, 2]),
        ("t;conc\n0;<0,5\ninf;2\n", {}, [0, np.inf], [0.5, 2]),
        ('"t" "conc"\n"1" 0 5\n"2" 3 6\n', {}, [0, 3], [5, 6]),
    ],
)
def test_settled_forms(read, text, reading, times, values):
    table = read(text, **reading)
    np.testing.assert_array_equal([table.times, table.values["conc"]], [times, values])


@pytest.mark.parametrize(
    "text, message",
    [
        ('t,conc\n0,1\n1,"1,234"\n', "line 3, column 'conc'.*ambiguous.*decimal="),
        ("t;conc\n0;1.234\n", "line 2, column 'conc'.*ambiguous"),
        ("# note\nt,conc\n\n0,lost\n", "line 4, column 'conc': 'lost' is not a number.*missing="),
        ("t,conc\n0:30,1\n", "line 2, column 't': '0:30' is in hours and minutes.*time_unit="),
        ("t,conc\n0,<LOQ\n", "line 2, column 'conc': '<LOQ' names no limit"),
        ("date,conc\n01/02/2024,1\n03/04/2024,2\n", "line 2, column 'date'.*date_format="),
        ("date,conc\n2024-01-01,1\n2024-13-45,2\n", "line 3.*not a date"),
        ("t,conc\n0,1,5\n", "line 2: 3 cell"),
        ("t,conc\n0,1\n1\n", "line 3: 1 cell"),
        ("t,conc\n,1\n", "line 2, column 't': the time is missing"),
        ("t,conc\n0,1e999\n", "not finite"),
        ('t,conc,note\n0,1,"open\n1,2,x\n', "line 2: a quote"),
        ("t,conc\n0,1\nt,conc\n1,2\n", "line 3"),
        ("t,cone\n0,1\n", "no column 'conc'.*Did you mean 'cone'"),
        ("t,Conc,CONC\n0,1,2\n", "all match 'conc'"),
        ("year,day,conc\n0,1,2\n", "several columns.*time="),
        ("t,conc\n", "no rows"),
        ("", "empty"),
        ("PK\x03\x04junk", "not a readable xlsx"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_experiments_and_inputs(read):
    wanted = Wanted(("conc",), ("dose",), by="id")
    table = read("id,t,dose,conc\n10,0,5,1\n2,1,,2\n2,0,7,3\n", wanted)
    assert (table.labels.tolist(), table.inputs["dose"].tolist()) == ([2, 10], [7, 5])
    assert table.values["conc"].tolist() == [3, 2, 1]
    with pytest.raises(InputError, match=r"line 3, column 'dose'.*constant"):
        read("id,t,dose,conc\na,0,5,1\na,1,6,2\n", wanted)
    with pytest.raises(InputError, match="line 3, column 'id'"):
        read("id,t,dose,conc\na,0,5,1\n,1,5,2\n", wanted)


def test_the_report_names_what_was_left_out(read):
    report = read("t,conc,conc.1,conc.2\nh,mg/L,mg/L,mg/L\n0,1,2,3\n").report
    assert "ignored the column(s) 'conc.1', 'conc.2' (replicates" in report
    assert "line 2 taken for units" in report


def test_labels_that_look_alike(read):
    labels = ["north", "NORTH", "north.", "Jos\u00e9", "Jose\u0301"]
    table = read("id,t,conc\n" + "".join(f"{x},0,1\n" for x in labels), Wanted(("conc",), by="id"))
    assert len(table.labels) == 4 and "'NORTH', 'north', 'north.' look alike" in table.warnings[0]


def test_memory_and_limits(read, monkeypatch):
    text = "t,conc\n" + "".join(f"{i / 7},{i / 3}\n" for i in range(30_000))
    tracemalloc.start()
    assert len(read(text).times) == 30_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * len(text)
    for limit in ("MOST_ROWS", "MOST_BYTES"):
        monkeypatch.setattr(cells, limit, 100)
        with pytest.raises(InputError, match="more than 100"):
            read(text)
