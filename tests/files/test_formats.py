"""Sparse and MATLAB matrices, and the formats that are refused by name."""

import gzip
import pickle
from unittest import mock

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tdlb_framework as tdlb
from tdlb_framework.files import matrix_market
from tdlb_framework.files.access import read_text
from tdlb_framework.files.matrices import read_matrix

BANNER = "%%MatrixMarket matrix "


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("h.npz", scipy.sparse.save_npz),
        ("h.mtx", lambda path, matrix: scipy.io.mmwrite(path, matrix, symmetry="symmetric")),
        ("h.mat", lambda path, matrix: scipy.io.savemat(path, {"H": matrix}, do_compression=True)),
    ],
)
def test_a_sparse_file_stays_sparse_and_has_no_limit_on_orbitals(tmp_path, name, write):
    hopping = np.random.default_rng(0).normal(size=49_999)
    chain = scipy.sparse.diags_array([hopping, hopping], offsets=[1, -1], format="csr")
    write(tmp_path / name, chain)
    with mock.patch.object(matrix_market, "read_irregular", side_effect=AssertionError):
        loaded = read_matrix(tmp_path / name)
    assert isinstance(loaded, scipy.sparse.csr_array)
    assert (loaded != chain).nnz == 0


@pytest.mark.parametrize(
    ("text", "entry"),
    [
        ("coordinate unsigned-integer general\n1 1 1\n1 1 7\n", 7),
        ("coordinate pattern symmetric\n1 1 1\n1 1\n", 1),
        ("coordinate integer general\n1 1 1\n1 1 2.5\n", 2.5),
        ("coordinate real general\n1 1 1\n1 1 1.5D-03\n", 1.5e-3),
        ("coordinate real general\n1 1 1\n1 1 1.5-100\n", 1.5e-100),
        ("coordinate real general\n1 1 1\n1 1 0,5\n", 0.5),
        ("coordinate real general\r\n%\r\n1 1 1\r\n 1\t1  +2.5E+1", 25),
    ],
)
def test_matrix_market_numbers_are_read_to_their_end(tmp_path, text, entry):
    (tmp_path / "h.mtx").write_bytes((BANNER + text).encode())
    assert read_matrix(tmp_path / "h.mtx").toarray().tolist() == [[entry]]


def test_unsigned_entries_do_not_wrap_when_negated(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[0, 1], [1, 0]], np.uint8))
    assert (-read_matrix(tmp_path / "h.npy")).tolist() == [[0, -1], [-1, 0]]


def test_matlab_7_3_has_its_axes_reversed(tmp_path):
    matrix, path = np.array([[0, 1 + 2j], [1 - 2j, 3]]), tmp_path / "h.mat"
    pair, sparse = np.dtype([("real", float), ("imag", float)]), scipy.sparse.csc_array(matrix)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = matrix.T.copy().view(pair)
        file["S/data"], file["S/ir"], file["S/jc"] = (
            sparse.data.view(pair), sparse.indices.astype("u8"), sparse.indptr.astype("u8"),
        )  # fmt: skip
        file["S"].attrs["MATLAB_sparse"] = 2
        for name in "HS":
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.testing.assert_array_equal(read_matrix(path, "H"), matrix)
    np.testing.assert_array_equal(read_matrix(path, "S").toarray(), matrix)
    with pytest.raises(ValueError, match=r'holds the arrays H, S.*key = "H"'):
        read_matrix(path)


def test_a_cut_matlab_file_is_reported_as_damaged(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": np.eye(9)})
    (tmp_path / "h.mat").write_bytes((tmp_path / "h.mat").read_bytes()[:300])
    with pytest.raises(ValueError, match=r"h\.mat: it is damaged"):
        read_matrix(tmp_path / "h.mat")


@pytest.mark.parametrize("text", [",-1,0\n-1,0,-1\n0,-1,0\n", ",1\n1,0\n", ",1,0\n1,0,1\n0,1,0\n"])
def test_a_symmetric_matrix_without_its_first_entry_is_not_taken_for_labelled(tmp_path, text):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ValueError, match="a number is missing"):
        read_matrix(tmp_path / "h.csv")


def test_whole_numbered_positions_keep_their_first_row(tmp_path):
    (tmp_path / "xy.csv").write_text("0,1\n1,1\n2,1\n")
    assert read_matrix(tmp_path / "xy.csv").tolist() == [[0, 1], [1, 1], [2, 1]]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"0 1\n1 0\n", mtime=0), "gzip archive.*unpack"),
        (pickle.dumps([[0, 1]]), "pickle"),
        (b"\x89HDF\r\n\x1a\n\0\0", "HDF5"),
        (b"PAR1\x15\0", "Parquet"),
        (b"AG10\x10\x27\0\0", "Keysight"),
        (b":WFMPRE:BYT_NR 2;", "Tektronix"),
        (b"[[0, 1],\n [1, 0]]", "JSON"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        (b"title\n 3 1 1 1\nRUA    2   2   2  0\n", "Harwell-Boeing"),
        (b"# Created by Octave 9\n# name: H\n# type: sparse matrix\n1 1 2\n", "Octave"),
        (b"written on\n 1\n 1\n 1\n 0 0 0 1 1 0.500000 0.000000\n", "Wannier90"),
    ],
)
@pytest.mark.parametrize("reader", [read_matrix, tdlb.read_samples])
def test_a_format_that_is_not_read_is_named(tmp_path, reader, content, name):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=f"data is .*{name}"):
        reader(tmp_path / "data")


def test_text_that_is_no_table_is_still_text(tmp_path):
    (tmp_path / "study.toml").write_text("[[drive]]\n")
    assert read_text(tmp_path / "study.toml") == "[[drive]]\n"
