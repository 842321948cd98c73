"""`rpca decompose`: files, units, and matrices at the edges."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rpca_cli import InputError, UsageError, decompose
from rpca_cli.tables.reading.formats import read_matrix
from tests.problems import corrupted, relative_error
from tests.support import contents, read_json, succeed

METHODS = ["gd", "riemannian", "double-threshold", "altproj", "alm"]
MATRIX, TRUTH = corrupted(60, 50, 2)


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.mat", "m.csv", "m.tsv"])
def test_each_kind_of_file(name):
    matrix, truth = corrupted(80, 60, 2, missing=0.1)
    np.save("m.npy", matrix)
    np.savez("m.npz", readings=matrix, times=np.arange(60))
    scipy.io.savemat("m.mat", {"M": matrix, "rate": 25})
    np.savetxt("m.tsv", matrix, delimiter="\t")
    Path("m.csv").write_text(Path("m.tsv").read_text().replace("\t", ",").replace("nan", ""))

    if name == "m.csv":
        succeed("decompose", name)
    else:
        decompose(name, "m_rpca")

    always = {"low_rank.npy", "sparse.npy", "outliers.csv", "rows.csv", "report.json"}
    of_sheets = {"cleaned.csv", "report.html"} if name.endswith("sv") else set()
    assert set(contents("m_rpca")) == always | of_sheets
    assert relative_error(np.load("m_rpca/low_rank.npy"), truth) < 1e-8
    assert relative_error(np.load("m_rpca/sparse.npy"), np.nan_to_num(matrix - truth)) < 1e-8
    report = read_json("m_rpca/report.json")
    assert (report["rank"], report["estimated"]) == (2, ["rank", "corruption"])


@pytest.mark.slow
def test_a_result_too_large_to_be_dense_is_written_as_factors():
    generator, side = np.random.default_rng(0), 12_000
    left, right = generator.uniform(1, 2, (2, side))
    rows, columns = np.divmod(np.unique(generator.integers(side**2, size=50 * side)), side)
    entries = scipy.sparse.coo_array((left[rows] * right[columns], (rows, columns)))
    scipy.sparse.save_npz("m.npz", entries, compressed=False)

    assert "written as factors" in decompose("m.npz", "m_rpca").report["warnings"][0]

    factors = np.load("m_rpca/factors.npz")
    assert relative_error(factors["left"] @ factors["right"][0], left * right[0]) < 1e-6
    assert scipy.sparse.load_npz("m_rpca/sparse.npz").nnz == 0


SHEETS = {
    "plain": "1.5,2,-3\n4,,6.25\n7,8,1000.5\n",
    "header": "a,b,c\n1.5,2,-3\n4,NaN,6.25\n7,8,1000.5",
    "labels": ',a,b,c\nx,1.5,2,-3\n"y, z",4,,6.25\nw,7,8,1000.5\n',
    "title": "Readings 2024\n\nid,a,b,c\nx,1.5,2,-3\n\ny,4,n/a,6.25\nz,7,8,1000.5\n,,,\n\n",
    "decimal commas": "Gerät;a;b;c\r\nx;1,5;2;-3\r\ny;4;;6,25\r\nz;7;8;1.000,5\r\n",
    "thousands": '1.5,2,\u22123\n4,,6.25\n7,8,"1,000.5"\n',
    "accounts": "1.5,2,(3)\n4,,6.25\n7,8,1000.5\n",
    "trailing minus": "1,5;2;3-\n4;;6,25\n7;8;1000,5\n",
    "labels last": "a,b,c,name\n1.5,2,-3,x\n4,,6.25,y\n7,8,1000.5,z\n",
    "pandas": ",0,1,2\n0,1.5,2,-3\n1,4,,6.25\n2,7,8,1000.5\n",
    "dates": "t\ta\tb\tc\n2024-01-01\t1.5\t2\t-3\n2024-01-02\t4\t\t6.25\n2024-01-03\t7\t8\t1000.5",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("sheet", SHEETS)
def test_sheets_as_people_save_them(sheet, encoding):
    Path("m.csv").write_bytes(SHEETS[sheet].encode(encoding))
    expected = [[1.5, 2, -3], [4, np.nan, 6.25], [7, 8, 1000.5]]
    np.testing.assert_array_equal(read_matrix(Path("m.csv"), None)[0], expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,3\n4,5\n7,8,9", "line 2, has 2 cells"),
        ("1,2,3\n4,five,6\n7,8,9", "line 2, column 2: 'five' is not a number"),
        ("1,234\t5\n6\t7,890", "decimal comma or thousands"),
        ("1.5 kg,2,3\n4 g,5,6\n7 kg,8,9", "Use one unit a column"),
        ("just,words\nin,here", "no rows of numbers"),
    ],
)
def test_sheets_that_cannot_be_read_say_why(text, words):
    Path("m.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        decompose("m.csv")


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickles_are_not_loaded(save):
    save("m", np.array([[Payload()]]))
    with pytest.raises(InputError, match="pickled"):
        decompose(next(Path().glob("m.*")))
    assert not Path("unpickled").exists()


def test_one_of_several_arrays_is_picked_by_key():
    np.savez("m.npz", first=MATRIX, second=MATRIX.T)
    with pytest.raises(InputError, match=r"first, second.*--key"):
        decompose("m.npz")
    assert decompose("m.npz", key="second").low_rank.shape == (50, 60)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "noise", "factor"),
    [
        *((method, 0, factor) for method in METHODS for factor in (1e-6, 1e6)),
        ("gd", 0.05, 1e-6),
        ("altproj", 0.05, 1e6),
        ("alm", 0.05, 1e6),
    ],
)
def test_units_and_orientation_change_nothing(method, noise, factor):
    matrix = MATRIX + np.random.default_rng(0).normal(0, noise, MATRIX.shape)
    plain, scaled = (decompose(matrix * each, method=method) for each in (1, factor))
    assert relative_error(scaled.low_rank / factor, plain.low_rank) < 1e-6
    assert relative_error(scaled.sparse / factor, plain.sparse) < 1e-6
    assert relative_error(decompose(matrix.T, method=method).low_rank.T, plain.low_rank) < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_bytes_with_ties(method):
    generator = np.random.default_rng(0)
    truth = np.outer(generator.integers(1, 16, 120), generator.integers(8, 16, 80)).astype(np.uint8)
    matrix = np.where(generator.random(truth.shape) < 0.05, np.uint8(255), truth)
    result = decompose(matrix, method=method)
    np.testing.assert_allclose(result.low_rank, truth, atol=1e-4)
    np.testing.assert_array_equal(result.sparse != 0, matrix != truth)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0, 7])
def test_constant_matrices(method, value):
    result = decompose(np.full((30, 20), value), method=method)
    np.testing.assert_allclose(result.low_rank, value, atol=1e-6)
    assert not result.sparse.any()
    assert result.report["rank"] == (value != 0)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_spare_rank_does_no_harm_to_clean_data(method):
    assert relative_error(decompose(TRUTH, method=method, rank=5).low_rank, TRUTH) < 1e-6


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([[1, 2, 3]], "at least two rows"),
        ([[1, 2], [3, np.inf]], "infinite"),
        ([[1, 2], [np.nan, np.nan], [3, 4]], "nothing observed in row 2"),
        ([[1j, 2], [3, 4]], "real numbers"),
        (np.ones((2, 2, 2)), "shape"),
    ],
)
def test_matrices_without_an_answer(matrix, words):
    with pytest.raises(InputError, match=words):
        decompose(matrix)


def test_a_rank_above_the_matrixs():
    with pytest.raises(UsageError, match="Use 50 or less"):
        decompose(MATRIX, rank=51)
