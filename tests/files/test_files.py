"""Samples, matrices and junctions come back from files as they went in, or not at all."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from cases import bands, random_junction

import tdlb_framework as tdlb
from tdlb_framework.files import access
from tdlb_framework.files.matrices import read_matrix
from tdlb_framework.model.contacts import FrozenLead

CSV = "time,voltage\n0,0.25\n0.5,-1.5\n1.25,0.002\n"
SAMPLES = [[0, 0.5, 1.25], [0.25, -1.5, 0.002]]
GERMAN = CSV.replace(",", ";").replace(".", ",")
MATRIX = np.array([[0.5, -1 + 0.25j], [-1 - 0.25j, 0.002]])


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.partition("\n")[2],
        CSV.partition("\n")[2].encode("utf-8-sig"),
        *(CSV.encode(codec) for codec in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CSV.replace("time", "Zeit (µs)").encode("cp1252"),
        CSV.replace("time", "時間").encode("shift_jis"),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "\t"),
        CSV.replace(",", "   "),
        CSV.replace(",", ", "),
        CSV.replace("\n", ",\n\n,,\n"),
        CSV.replace("-", "−"),
        CSV.replace("0.002", "2.0D-03"),
        CSV.replace("0.002", "0.002  # settled"),
        CSV + "End of record\n",
        "Model,DSO 3\nSample interval,0.5\n2024-05-01 12:00\n# gain 2, 3\n\n" + CSV,
        GERMAN,
        "sep=;\n" + GERMAN,
        "voltage,time (s)\n0.25,0\n-1.5,0.5\n0.002,1.25\n",
        CSV.replace("\n", ",checked\n"),
        "Sample interval,0.5\n" + CSV.partition("\n")[2],
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        '"0","0,25"\n"0,5","-1,5"\n"1,25","0,002"\n',
        ",0,0.25\n,0.5,-1.5\n,1.25,0.002\n",
    ],
)
def test_samples_are_the_same_however_they_were_saved(tmp_path, content):
    np.testing.assert_array_equal(tdlb.read_samples(saved(tmp_path, content)), SAMPLES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0;1,234\n1;2,500\n", r"line 1: '1,234' is ambiguous.*decimal="),
        ("0;1.234\n1;2.500\n", r"line 1: '1.234' is ambiguous"),
        ("0;0,5\n1;0.25\n", "decimal mark is unclear"),
        ("0,0,0,25\n0,5,1,5\n", "4 column.*decimal marks"),
        ("0,0,25\n1,2\n2,3\n", "column"),
        ("t,V\n0,oops\n1,2\n", "line 2, column 1: 'oops' is not a number"),
        ("t,V\n0\n1,2\n2,3\n", "line 2, column 1: a number is missing"),
        ("t,V\n,1\n1,2\n2,3\n", "line 2, column 0: a number is missing"),
        ("0,1\n1,2\n2,\n", "line 3, column 1: a number is missing"),
        ("0,1\n#N/A,2\n2,3\n", "line 2, column 0"),
        ("t,V\nabout 0,1\n1,2\n2,3\n", "line 2, column 0"),
        ("t,V\n#DIV/0!,1\n1,2\n2,3\n", "line 2, column 0"),
        ("n/a,1\n1,2\n2,3\n", "line 1, column 0"),
        ("0,1\noverload\n2,3\n", "line 2"),
        ("0,1\n1,nan\n", "line 2: 'nan' is not a finite"),
        ("0,1\n1,2j\n", "line 2 holds a complex"),
        ("0 s,1 V\n1 s,2 V\n", "no row consists of numbers"),
        ("", "empty"),
        (b"PK\3\4....", "workbook"),
        (CSV.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_doubtful_samples_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"data.csv.*{cause}"):
        tdlb.read_samples(saved(tmp_path, content))


def test_the_decimal_option_settles_an_ambiguous_mark(tmp_path):
    path = saved(tmp_path, "0;1,234\n1;2,500\n")
    assert tdlb.read_samples(path, decimal=",")[1].tolist() == [1.234, 2.5]
    assert tdlb.read_samples(path, decimal=".")[1].tolist() == [1234, 2500]


def test_columns_are_chosen_by_heading_or_position(tmp_path):
    scope = "Record Length,3,,0,0.25,\nSample Interval,0.5,,0.5,-1.5,\n,,,1.25,0.002,\n"
    np.testing.assert_array_equal(
        tdlb.read_samples(saved(tmp_path, scope), columns=[3, 4]), SAMPLES
    )
    path = saved(tmp_path, "CH1;CH2;t (µs)\n9;0,25;0\n9;-1,5;0,5\n9;0,002;1,25".encode("cp1252"))
    with pytest.raises(ValueError, match="3 column"):
        tdlb.read_samples(path)
    with pytest.raises(ValueError, match=r"legacy code page.*encoding="):
        tdlb.read_samples(path, columns=["t (µs)", "CH2"])
    chosen = tdlb.read_samples(path, columns=["t (µs)", "CH2"], encoding="cp1252")
    np.testing.assert_array_equal(chosen, SAMPLES)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(2 * access.MAX_TEXT_BYTES)
    with pytest.raises(ValueError, match=r"2,048 MiB.*limit.*1,024 MiB"):
        tdlb.read_samples(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("h.npy", np.save),
        ("h.npz", lambda path, matrix: np.savez_compressed(path, matrix)),
        ("h.npz", lambda path, matrix: scipy.sparse.save_npz(path, scipy.sparse.csr_array(matrix))),
        ("h.mtx", scipy.io.mmwrite),
        ("h.mtx", lambda path, matrix: scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix))),
        ("h.txt", np.savetxt),
        ("h.mat", lambda path, matrix: scipy.io.savemat(path, {"H": matrix, "note": "a dimer"})),
        ("h.mat", lambda path, matrix: scipy.io.savemat(path, {"H": matrix}, format="4")),
        ("h.mat", lambda path, matrix: scipy.io.savemat(path, {"model": {"H": matrix}})),
        ("h.mat", lambda path, H: scipy.io.savemat(path, {"H": scipy.sparse.csc_array(H)})),
        ("h.mat", lambda path, matrix: np.savetxt(path, matrix)),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix).to_csv(path)),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix).to_csv(path, index=False)),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix).to_csv(path, index_label="site")),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix, [1, 2], [1, 2]).to_csv(path, sep="\t")),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix, [*"sp"], [*"sp"]).to_csv(path)),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix, [*"sp"]).to_csv(path)),
        ("h.csv", lambda path, matrix: pd.DataFrame(matrix, columns=[*"sp"]).to_csv(path)),
        ("h.csv", lambda path, H: pd.DataFrame(H[:, ::-1], [*"sp"], [*"ps"]).to_csv(path)),
        (
            "h.csv",
            lambda path, H: pd.DataFrame(H, [*"sp"], [*"sp"]).to_csv(path, index_label=False),
        ),
        ("h.csv", lambda path, matrix: np.savetxt(path, matrix, delimiter=",", header="H")),
    ],
)
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.real])
def test_matrices_survive_every_format(tmp_path, name, write, matrix):
    write(tmp_path / name, matrix)
    np.testing.assert_array_equal(dense(read_matrix(tmp_path / name)), matrix)


@pytest.mark.parametrize(
    "content",
    [
        "H of a dimer\r\n0,5;-1+0,25i\r\n\r\n-1-0,25i;2,0D-3\r\n".encode("utf-16"),
        " (5.0D-01, 0.0)  (-1.0, 0.25)\n (-1.0,-0.25) (2.0D-03,0.0)\n",
        ",s,p\ns,0.5,-1+0.25j\np,-1-0.25j,0.002\nTotal,-0.5-0.25j,-0.998+0.25j\n",
        "0.5\t\t-1+0.25j\n-1-0.25j\t0.002\n",
        "%%MatrixMarket matrix coordinate complex hermitian\r\n% µ\r\n2 2 3\r\n\r\n"
        "1\t1\t5,0D-1\t0\r\n2 1 -1 -0,25\r\n2 2 2,0D-3 0\r\n".encode("cp1252"),
    ],
)
def test_text_matrices_are_the_same_however_they_were_saved(tmp_path, content):
    np.testing.assert_array_equal(dense(read_matrix(saved(tmp_path, content, "h.dat"))), MATRIX)


def test_one_entry_with_a_comma_is_a_decimal(tmp_path):
    assert read_matrix(saved(tmp_path, "0,5\n")).tolist() == [[0.5]]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("symmetric\n2 2 2\n1 2 1\n2 1 1\n", "lines 3 and 4 both set"),
        ("general\n2 2 3\n1 2 1\n", "announces 3 entries but has 1"),
        ("general\n2 2 1\n0 1 1\n", "indices start at 1"),
        ("general\n2 2 1\n1 1 1 5\n", "line 3 should hold 3"),
        ("general\n2 2 2\n1 2 1\n1 2 1\n", "lines 3 and 4 both set"),
        ("general\n2 2 1\n1 1 1.5x\n", "line 3 should hold 3"),
        ("general\n2 2 1\n1 3 1\n", "line 3: entry"),
    ],
)
def test_faulty_matrix_market_files_are_refused(tmp_path, body, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(saved(tmp_path, f"%%MatrixMarket matrix coordinate real {body}", "h.mtx"))


def test_an_archive_of_several_arrays_needs_a_key(tmp_path):
    np.savez(tmp_path / "all.npz", H=MATRIX, other=np.eye(2))
    np.testing.assert_array_equal(read_matrix(tmp_path / "all.npz", "H"), MATRIX)
    with pytest.raises(ValueError, match="holds the arrays H, other"):
        read_matrix(tmp_path / "all.npz")


@pytest.mark.parametrize(("name", "write"), [("h.npy", np.save), ("h.npz", np.savez)])
def test_python_objects_are_never_loaded(tmp_path, name, write):
    write(tmp_path / name, np.array([[{"a": 1}]], object))
    with pytest.raises(ValueError, match="Python objects"):
        read_matrix(tmp_path / name)


def test_a_saved_junction_is_exactly_the_same(tmp_path):
    random = random_junction(1, leads=["source", "Ω", "gate"])
    gamma = {**random.gamma, "Ω": FrozenLead(random.gamma["Ω"], find_band=(-2.0, np.inf))}
    junction = tdlb.Junction(random.hamiltonian, gamma, np.arange(8).reshape(4, 2), 1)
    tdlb.save_junction(junction, tmp_path / "j.nc")
    loaded = tdlb.load_junction(tmp_path / "j.nc")
    assert (loaded.leads, loaded.spin_degeneracy) == (junction.leads, 1)
    assert bands(loaded) == {"Ω": (-2.0, np.inf)}
    np.testing.assert_array_equal(loaded.hamiltonian, junction.hamiltonian)
    np.testing.assert_array_equal(loaded.positions, junction.positions)
    np.testing.assert_array_equal([*loaded.gamma.values()], [*junction.gamma.values()])


def test_a_saved_junction_is_not_overwritten_unasked(tmp_path):
    path = tmp_path / "j.nc"
    tdlb.save_junction(random_junction(1, size=2), path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        tdlb.save_junction(random_junction(1, size=3), path)
    assert len(tdlb.load_junction(path).hamiltonian) == 2
    tdlb.save_junction(random_junction(1, size=3), path, overwrite=True)
    assert len(tdlb.load_junction(path).hamiltonian) == 3
    assert list(tmp_path.iterdir()) == [path]


def test_newer_damaged_and_foreign_junction_files_are_refused(tmp_path):
    junction = random_junction(1)
    tdlb.save_junction(junction, tmp_path / "j.nc")
    xr.load_dataset(tmp_path / "j.nc").assign_attrs(format_version=9).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(ValueError, match=r"format version 9.*upgrade"):
        tdlb.load_junction(tmp_path / "new.nc")
    content = (tmp_path / "j.nc").read_bytes()
    altered = content.replace(junction.hamiltonian[0, 0].real.tobytes(), np.float64(7).tobytes())
    for damaged in (content[:2000], altered, b"text"):
        with pytest.raises(ValueError, match="not netCDF, or it is damaged"):
            tdlb.load_junction(saved(tmp_path, damaged, "damaged.nc"))


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    path = saved(tmp_path, "old")
    with pytest.raises(KeyboardInterrupt), access.atomic_write(path, overwrite=True) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError), access.atomic_write(tmp_path / "a", False) as draft:
        draft.write_text("mine")
        saved(tmp_path, "theirs", "a")
    assert (tmp_path / "a").read_text() == "theirs"
