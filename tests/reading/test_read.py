import datetime
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jorsl.reading.read import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

U = np.array([[1.5], [-2.0], [3.25]])
Y = np.array([[10.0], [20.5], [30.0]])
BODY = "0,1.5,10\n1,-2,20.5\n2,3.25,30\n"
PLAIN = "t,u,y\n" + BODY


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


def assert_record(record, names=("u", "y")):
    u, y = record
    assert_array_equal(u, U, strict=True)
    assert_array_equal(y, Y, strict=True)
    assert u.names + y.names == names


LAYOUTS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"u","y"\n"1,5",10\n-2,"20,5"\n"3,25",30\n',
    "carriage returns": PLAIN.replace("\n", "\r"),
    "trailing separators": PLAIN.replace("\n", ",\r\n"),
    "title": "Run 7, pump A\n\n" + PLAIN,
    "settings": "Rate,100\nOperator,Kim\nu,y\n1.5,10\n-2,20.5\n3.25,30\n",
    "settings above labels": "Rate,100\nphase,u,y\na,1.5,10\na,-2,20.5\nb,3.25,30\n",
    "separator line": "sep=,\n" + PLAIN,
    "units": "t,u,y\ns,V,degC\n" + BODY,
    "no units": "t,u,y\n-,-,-\n" + BODY,
    "groups": "clock,plant,plant\n" + PLAIN,
    "comments": "# bench 2\n" + PLAIN.replace("\n1,", '\n% a 5" valve\n1,'),
    "header in a comment": "# t u y\n" + BODY.replace(",", " "),
    "empty rows": PLAIN.replace("\n", "\n,,\n \n"),
    "totals": PLAIN + "Total,2.75,60.5\n",
    "padding after a power cut": PLAIN + "\0" * 500,
    "bad cells elsewhere": 'x,u,y,note\noops,1.5,10,"two\nlines"\n1,-2,20.5\n2,3.25,30,a; b\n',
    "timestamps": "stamp,u,y\n1 Jan 2024 9:00,1.5,10\n1 Jan 2024 9:01,-2,20.5\n1 Jan 2024 9:02,3.25,30\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_record(log, layout):
    assert_record(read(log(LAYOUTS[layout])))


@given(
    values=arrays(float, st.tuples(st.integers(1, 8), st.just(3)), elements=st.floats(allow_nan=False)),
    dialect=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    header=st.booleans(),
)
def test_reading_inverts_writing(tmp_path_factory, values, dialect, ending, encoding, header):
    separator, decimal = dialect
    rows = [[repr(value).replace(".", decimal) for value in row] for row in values.tolist()]
    text = ending.join(map(separator.join, [["a", "β", "c"]] * header + rows))
    path = tmp_path_factory.mktemp("records") / "log.txt"
    path.write_bytes(text.encode(encoding))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*looks like a code")
        u, y = read(path, inputs=[3, 1], outputs=2, decimal=decimal)
    assert_array_equal(np.hstack([u, y]), values[:, [2, 0, 1]])
    assert y.names == ("β" if header else "column 2",)


def test_missing_values_keep_their_rows(log):
    u, y = read(log("u,y\nNA,NaN\n#N/A,1\n2,\n3\n4,5\n"))
    assert_array_equal(u.ravel(), [np.nan, np.nan, 2, 3, 4])
    assert_array_equal(y.ravel(), [np.nan, 1, np.nan, np.nan, 5])


def test_rows_beyond_those_that_decide_the_layout(log):
    text = "u;y\n" + "1;2\n" * 1500
    assert read(log(text + "1;2,5\n"))[1][-1] == 2.5
    with pytest.raises(ValueError, match="row 1502, column 'y'"):
        read(log(text + "1;high\n"))


def test_a_guessed_code_page_warns_only_if_it_touches_the_names(log):
    assert_record(read(log("Café\n" + PLAIN, "cp1252")))
    with pytest.warns(UserWarning, match="cp1252; set encoding"):
        assert_record(read(log("t,u,y (°C)\n" + BODY, "cp1252")), ("u", "y (°C)"))
    path = log("t,u,温度\n" + BODY, "gbk")
    with pytest.raises(ValueError, match="set encoding"):
        read(path, outputs="温度")
    assert_record(read(path, outputs="温度", encoding="gbk"), ("u", "温度"))


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ('y\n"1,234"\n', ".", 1234),
        ('y\n"1,234"\n', ",", 1.234),
        ("u;y\n1;1,234\n", None, 1.234),
        ("u;y\n1;1.234\n", None, 1.234),
        ("u\ty\n0,5\t1,234\n", None, 1.234),
        ("u;y\n0,5;1.234\n", ",", 1234),
        ("y\n1,5\n", ",", 1.5),
    ],
)
def test_the_file_or_the_option_settles_the_decimal_mark(log, text, decimal, value):
    assert read(log(text), decimal=decimal)[1].item() == value


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("# run 2\n\nu,y\n1,2\n3,high\n5,6\n", {}, "row 5, column 'y': expected a number but found 'high'"),
        ("u,y\nlow,2\n3,4\n5,6\n", {}, "row 2, column 'u'"),
        ("low,2.5\n3,4\n5,6\n", {"inputs": 1, "outputs": 2}, "row 1, column 'column 1'"),
        ("u,y\n1,2\n1_0,4\n5,6\n", {}, "row 3, column 'u'"),
        ("u,y\n1,2\n3,4\n5,6,7\n8,9\n", {}, "expected 2 cells in row 4 but found 3"),
        ("u y\n1 2\n3\n4 5\n6 7\n", {}, "expected 2 cells in row 3 but found 1"),
        ('u,y,note\n1,2,\n3,4,"open\n5,6,\n', {}, "row 3 has a cell that does not end"),
        ("u,y\n1,5,2,5\n3,5,4,5\n", {}, "row 1 is not taken as a header"),
        ('u,y\n1,"1,234"\n', {}, "row 2, column 'y'.*set decimal"),
        ("u;y\n0,5;1.234\n", {}, "row 2, column 'y'.*set decimal"),
        ("y\n1,5\n2,5\n", {"inputs": [], "outputs": 1}, "one number or two"),
        ("u,y\n1,\n2,\n", {}, "every value of 'y' is missing"),
        ("unit,year,UTC\n1,2,3\n", {}, "set inputs and outputs.*'unit', 'year', 'UTC'"),
        ("flow,y\n1,2\n", {}, "no column is named like u"),
        (PLAIN, {"outputs": "level"}, "no column 'level'.*'t', 'u', 'y'"),
        (PLAIN, {"outputs": 0}, "from 1 to 3"),
        (PLAIN, {"outputs": []}, "at least one output"),
        (PLAIN, {"inputs": "y", "outputs": 3}, "'y' is chosen twice"),
        ("u,T (K),T (F)\n1,2,3\n", {"outputs": "T"}, "matches columns 2 and 3"),
        ("u,T (K)\n1,2\n", {"outputs": "T (F)"}, "no column"),
        (PLAIN, {"encoding": "klingon"}, "unknown encoding"),
        (PLAIN, {"sheet": 1}, "only an .xlsx"),
        ("u,y\n", {}, "no rows of numbers"),
        ("", {}, "empty"),
        (bytes(range(256)), {}, "binary"),
        (b"MATLAB 7.3 MAT-file", {}, "cannot be read as MATLAB v7.3"),
        (b"MATLAB 5.0 MAT-file", {}, "cannot be read as a MATLAB file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, r"old \.xls"),
        (b"PK\x03\x04cut short", {}, "cannot be read as a zip archive"),
    ],
)
def test_an_error_is_one_line_with_the_file_and_the_cause(log, content, options, message):
    with pytest.raises(ValueError, match=rf"\A.*log\.csv: .*{message}.*\Z"):
        read(log(content), **options)


def test_a_missing_file_or_a_directory_is_an_os_error(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(OSError, match=path.name):
            read(path)


@pytest.mark.parametrize(
    ("header", "inputs", "outputs"),
    [
        ("y2,U_2,Y1 (K),u1", ("u1", "U_2"), ("Y1 (K)", "y2")),
        ("year,unit,u,y", ("u",), ("y",)),
        ("uEst,uVal,yEst,yVal", ("uEst",), ("yEst",)),
        ("uValve,u_fan,y,y_hat", ("uValve", "u_fan"), ("y",)),
        ("time,y1,y2,y3", None, ("y1", "y2", "y3")),
    ],
)
def test_default_columns(log, header, inputs, outputs):
    u, y = read(log(header + "\n1,2,3,4\n"))
    assert (u if u is None else u.names, y.names) == (inputs, outputs)


@pytest.mark.parametrize(
    ("wanted", "place"),
    [("a", 1), ("A", 2), (" heater 1 (%) ", 3), ("Heater 1", 3), ("1", 4), (1, 1), ("2", 2), (6, 6)],
)
def test_a_column_is_found_again_by_the_name_that_it_was_given(log, wanted, place):
    path = log("a,A,Heater 1 (%),1,twin,twin\n1,2,3,4,5,6\n")
    u, y = read(path, inputs=[], outputs=wanted)
    assert u is None
    assert y.item() == read(path, inputs=[], outputs=y.names)[1].item() == place


def test_columns_without_a_header_are_named_by_place(log):
    names = ("column 2", "column 3")
    assert_record(read(log(BODY), inputs="2", outputs=3), names)
    assert_record(read(log(BODY), inputs=names[0], outputs=names[1]), names)


def test_names_stay_text(log):
    path = log('t,=SUM(A1),"$x$ <b> ""q"""\n' + BODY)
    assert_record(read(path, inputs=2, outputs=3), ("=SUM(A1)", '$x$ <b> "q"'))


def test_a_workbook_is_read_from_its_only_sheet_of_numbers(workbook):
    days = [datetime.datetime(2024, 1, day) for day in (1, 2, 3)]
    rows = [["Run 7"], [], [None, "when", "u", "y"]]
    rows += [[None, *row] for row in zip(days, [1.5, "-2", "3,25"], [10, 20.5, 30], strict=True)]
    assert_record(read(workbook(notes=[["See the next sheet"]], data=rows)))


def test_one_of_several_sheets_must_be_chosen(workbook):
    path = workbook(first=[["y"], [1.234]], second=[["u", "y"], [1, 2], [1, "high"], [1, 3]])
    with pytest.raises(ValueError, match="'first', 'second' all hold numbers; set sheet"):
        read(path)
    assert read(path, sheet="First", decimal=",")[1].item() == 1.234
    with pytest.raises(ValueError, match="row 3, column 'y'"):
        read(path, sheet="2")
    with pytest.raises(ValueError, match="no sheet 'third'"):
        read(path, sheet="third")


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_vectors_may_be_rows_or_columns(tmp_path, version):
    scipy.io.savemat(tmp_path / "log.mat", {"Ts": 0.1, "u": U.T, "y": Y, "note": "run 7"}, format=version)
    assert_record(read(tmp_path / "log.mat"))


def test_matlab_structs_and_matrices(tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, {"run": {"u": U, "y": Y}, "both": np.hstack([U, Y]), "long": np.arange(5)})
    assert_record(read(path), ("run.u", "run.y"))
    assert_record(read(path, inputs="both_1", outputs="both_2"), ("both_1", "both_2"))
    assert read(path, outputs="both")[1].names == ("both_1", "both_2")
    with pytest.raises(ValueError, match="has 3 rows but 'long' has 5"):
        read(path, outputs="long")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "matrix.npy", np.hstack([U, Y]))
    assert_record(read(tmp_path / "matrix.npy", inputs=1, outputs=2), ("column 1", "column 2"))
    np.save(tmp_path / "fields.npy", np.rec.fromarrays([U[:, 0], Y[:, 0]], names="u,y"))
    assert_record(read(tmp_path / "fields.npy"))
    np.savez(tmp_path / "log.npz", u=U.astype(np.float32), y=Y[:, 0], z=Y * 1j)
    assert_record(read(tmp_path / "log.npz"))
    with pytest.raises(ValueError, match="expected real numbers in 'z'"):
        read(tmp_path / "log.npz", outputs="z")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "log.npy", Y.astype(object))
    np.savez(tmp_path / "log.npz", y=Y.astype(object))
    for name in ("log.npy", "log.npz"):
        with pytest.raises(ValueError, match=r"[Oo]bject"):
            read(tmp_path / name)


def test_a_plain_file_is_read_without_pandas_or_openpyxl(log):
    code = "import sys; from jorsl.reading.read import read; read(sys.argv[1])\n"
    code += "print({'pandas', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, log(PLAIN)], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("file", "inputs", "outputs", "tidy"),
    [
        ("tclab.txt", ["Heater 1", "Heater 2 (%)"], ["Temperature 1", "Temperature 2"], "tclab"),
        ("dataBenchmark.csv", None, None, "cascaded_tanks"),
        ("dataBenchmark.mat", None, None, "cascaded_tanks"),
        ("dataBenchmark.mat", "uVal", "yVal", "cascaded_tanks.test"),
        ("winding.dat", range(1, 6), [6, 7], "winding"),
        ("dryer.dat", 1, 2, "hair_dryer"),
        ("gas-furnace.csv", 1, 2, "gas_furnace"),
        ("DATA_EMPS.mat", "vir", "qm", "emps"),
    ],
)
def test_published_files_equal_their_tidied_copies(records, file, inputs, outputs, tidy):
    record = read(records / "as-published" / file, inputs=inputs, outputs=outputs)
    expected = np.loadtxt(records / f"{tidy}.csv", delimiter=",", skiprows=1)
    assert_allclose(np.hstack(record), expected, rtol=1e-4 if file == "dataBenchmark.csv" else 1e-8)


def test_published_files_without_a_tidied_copy(records):
    path = records / "as-published" / "tclab_sine_test_5min_period.csv"
    record = read(path, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    assert_array_equal(np.hstack(record), np.loadtxt(path, delimiter=",", skiprows=1)[:, [3, 4, 1, 2]])
    path = records / "as-published" / "SNLS80mV.mat"
    variables = scipy.io.loadmat(path)
    record = read(path, inputs="V1", outputs="V2")
    assert_array_equal(np.hstack(record), np.vstack([variables["V1"], variables["V2"]]).T)
