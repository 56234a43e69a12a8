"""Columns of numbers, as spreadsheets and people write them."""

import numpy as np
import pytest

from tfgd.io.tables.measurements import read_table

COLUMN = [[1.5], [-0.25], [1200.0]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name=None, decimal=None):
        (tmp_path / "y.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "y.csv", name, "--y-var", decimal).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-0.25\n1200",
        "1,5\r\n-0,25\r\n1200\r\n",
        "\ufeffy\n\n1,5\n\n-0,25\n1,2E+03\n\n",
        'Run 3\n\n"y"\n"1,5"\n"-0,25"\n"1.200,0"\n',
        "sep=;\ny;\n1,5;\n;\n-0,25;\n1\u00a0200;\n",
        "# volts\n +1.5\n\u22120.25\n1,200.0\n",
        "1.5,\n-.25,\n1200,\n",
        ",0\n0,1.5\n1,-0.25\n2,1200.0\n",
        "name\tvalue\na\t1,5\nb\t-0,25\nc\t1200\n",
        "name, value\na, 1.5\nb, -0.25\nc, 1200\n",
        "time,y\n0.1,1.5\n0.2,-0.25\n0.4,1200\n",
    ],
)
def test_spellings_of_one_column(read, text):
    assert read(text) == COLUMN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("Größe\r\n1,5\r\n-0,25\r\n1200\r\n", encoding) == COLUMN


@pytest.mark.parametrize(
    "text", ["1.5,2\n3,4.5", "1,5;2\n3;4,5", "1.5  2\n3 4.5", "1,5\t2\n3\t4,5"]
)
def test_several_columns(read, text):
    assert read(text) == [[1.5, 2], [3, 4.5]]


def test_labels_and_spaces_after_commas(read):
    assert read("a, 1.5, 2\nb, 3.5, 4.5") == [[1.5, 2], [3.5, 4.5]]


def test_a_gap_in_the_first_row_is_not_a_heading(read):
    with pytest.raises(ValueError, match="line 2"):
        read("a;b\n;2\n3;4\n5;6\n")


def test_rows(read):
    assert read("1.5,-0.25,1200\n") == [[1.5, -0.25, 1200]]
    assert read("0,1,2\n") == [[0, 1, 2]]
    assert read("100 200 300\n400 500 600\n") == [[100, 200, 300], [400, 500, 600]]


def test_a_heading_picks_a_column(read):
    text = "a;b\n1,5;2\n3;4,5"
    assert read(text, name="b") == [[2], [4.5]]
    with pytest.warns(UserWarning, match="a, b; --y-var picks one"):
        assert len(read(text)[0]) == 2
    with pytest.raises(ValueError, match="columns are a, b"):
        read(text, name="c")


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ("1,234\n5,678", [[1.234], [5.678]], [[1234], [5678]]),
        ("0,7\n1,9\n2,4", [[0.7], [1.9], [2.4]], [[7], [9], [4]]),
        ("x, y\n4,7\n8,9", [[4.7], [8.9]], [[7], [9]]),
    ],
)
def test_an_ambiguous_comma_is_not_guessed(read, text, comma, point):
    with pytest.raises(ValueError, match="--decimal"):
        read(text)
    assert read(text, decimal="comma") == comma
    assert read(text, decimal="point") == point


@pytest.mark.parametrize("bad", ["#DIV/0!", "#N/A", "inf", "1.2.3", "total", "2.5,3.5"])
def test_a_bad_value_names_its_line(read, bad):
    with pytest.raises(ValueError, match="line 4"):
        read(f"y\n1.5\n\n{bad}\n2.5\n3.5\n")


def test_a_failed_first_value_is_not_a_heading(read):
    with pytest.raises(ValueError, match="line 1"):
        read("#DIV/0!\n1.5\n2.5\n")


@pytest.mark.parametrize("heading", ["", "y\n"])
@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("width", [1, 2])
def test_nan_is_a_gap(read, heading, place, width):
    values = np.tile(np.insert([1.5, 2.5, 4.5], place, np.nan), (width, 1)).T
    text = "\n".join(";".join(map(str, row)) for row in values).replace("nan", "NaN", 1)
    np.testing.assert_array_equal(read(heading * (width == 1) + text), values)


@pytest.mark.parametrize("remark", [" # repeated", ",repeated", ";repeated", "\tdoubtful"])
def test_a_remark_may_follow_a_value(read, remark):
    assert np.ravel(read(f"1.5\n2.5{remark}\n3\n7\n")).tolist() == [1.5, 2.5, 3, 7]
