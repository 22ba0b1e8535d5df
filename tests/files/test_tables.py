import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdsa_fe import InputError
from hdsa_fe.applications.contaminant.inputs import read_wind
from hdsa_fe.files.tables import read_table, write_table

CLEAN = "x,y\n0.1,2.5\n-3,4e-2\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        b"sep=;\nX;Y\n0,1;2,5\n-3;4E-2\n;\n",
        b'Injectors, as surveyed\n\n"y","x","note"\n"2.5",0.1,caf\xe9\n\n 0.04 , -3 ,\n',
        b"# x   y\n 0.1  2.5\n# spare\n-3\t.04",
        b"x\ty\n0,1\t2,5\n-3\t0,04\n",
    ],
)
def test_ordinary_variants_read_alike(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    assert read_table(tmp_path / "t.csv", ["x", "y"]).tolist() == [[0.1, 2.5], [-3, 0.04]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1.234;2\n", "thousands"),
        ('x,y\n"1,234",2\n', "thousands"),
        ("x;y\n1,5;2.5\n", "one decimal mark"),
        ("x,y\n0,1,2,5\n", "4 values under 2"),
        ("x,y\n1,nan\n", "not a plain number"),
        ("x,y\n1,\n", "not a plain number"),
        ("x,z\n1,2\n", "missing: y"),
        ("x,y,X\n1,2,3\n", "twice"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n#DIV/0!,2\n", "not a plain number"),
        ("name,x,y\na,1,2\nTotal,1,2\n", "totals"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", ["x", "y"])


@given(
    st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)] * 2),
        min_size=1,
        max_size=5,
    )
)
def test_written_numbers_read_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    write_table(path, ["x", "y"], rows)
    assert np.array_equal(read_table(path, ["x", "y"]), rows)


def test_names_are_not_written_as_formulas(tmp_path):
    write_table(tmp_path / "t.csv", ["=1+1", "b"], [[-1.5, "@x"]])
    assert (tmp_path / "t.csv").read_text() == "'=1+1,b\n-1.5,'@x\n"


def test_a_wind_table_s_units_are_converted(tmp_path):
    (tmp_path / "w.csv").write_text("x (m),y [m],u (m/s),v (km/h)\n0,0,4,36\n")
    assert read_wind(tmp_path / "w.csv") == pytest.approx(np.array([[0, 0, 4, 10]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,u,v\n0,0,4,1\n0,1,-9999,1\n", "line 3: u is -9999, a code for a missing value"),
        ("x,y,u,v\n0,0,4,9.96921e+36\n", "missing value"),
        ("time,x,y,u,v\n0,0,0,4,0\n1,0,0,-4,0\n", "2 different winds at"),
        ("x (ft),y,u,v\n0,0,4,1\n", "the unit 'ft'"),
    ],
)
def test_a_doubtful_wind_table_is_refused(tmp_path, text, message):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_wind(tmp_path / "w.csv")
