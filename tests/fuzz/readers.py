"""Whatever a file holds, a reader returns a sound array or raises a one-line ValueError."""

import dis
import gzip
import io
import warnings
import zipfile

import numpy as np
import scipy.io
import scipy.sparse as sp

from hmatrix.io import read_coords, read_matrix, read_vectors

#: Checksums would stop nearly every mutation of an archive, so inputs may list its members.
MEMBER = b"\n=member="
#: What coverage cannot lead to, because regular expressions and the scanner are not instrumented.
WORDS = b"""array coordinate pattern complex integer hermitian skew-symmetric RSA CZA PUA ISA RUE
    (2P,2F9.0) (9999I99) 2147483647 2147483648 9999999 99999999999999999 1e308 1e999 nan -inf 0, (0,
    #N/A <c16 >i8 <u8 |b1 <f2 <U3 |S3 True id,x,y re,im row,col ,0,1 \xff\xff\xff\x7f""".split()


def exercise(data, path):
    """Returns how many of the readers accepted the input."""
    path.unlink(missing_ok=True)
    path.write_bytes(zipped(data) if data.startswith(MEMBER) else data)
    accepted = 0
    for read in read_matrix, read_coords, read_vectors:
        try:
            with warnings.catch_warnings(action="error"):
                warnings.filterwarnings("ignore", "the file holds only a pattern")
                result = read(path)
        except ValueError as error:
            assert len(str(error).splitlines()) == 1, error
            assert_raised_on_purpose(error.__context__)
            continue
        accepted += 1
        assert result.dtype in (np.float64, np.complex128)
        if read is read_matrix:
            result.check_format(full_check=True)
            assert result.has_canonical_format
            assert np.isfinite(result.data).all()
        else:
            assert result.ndim in ((2,) if read is read_coords else (1, 2))
            assert result.flags.c_contiguous and result.flags.writeable
    return accepted


def assert_raised_on_purpose(error):
    """A ValueError that NumPy or SciPy raised would not tell a user what is wrong."""
    trace = error.__traceback__
    while trace.tb_next:
        trace = trace.tb_next
    code = trace.tb_frame.f_code
    assert trace.tb_frame.f_globals["__name__"].startswith("hmatrix"), error
    assert code.co_code[trace.tb_lasti] == dis.opmap["RAISE_VARARGS"], error


def zipped(data):
    file = io.BytesIO()
    members = dict(member.partition(b"=")[::2] for member in data.split(MEMBER)[1:])
    with zipfile.ZipFile(file, "w") as archive, warnings.catch_warnings(action="ignore"):
        for name, content in members.items():
            archive.writestr(name[:100].replace(b"\0", b"").decode("latin-1") + ".npy", content)
    return file.getvalue()


def written(write, *args, **options):
    file = io.BytesIO()
    write(file, *args, **options)
    return file.getvalue()


def seeds():
    M = np.array([[4.0, 0, 1, 0], [0, 3, 0, 0], [1, 0, 5, 0], [0, 0, 0, 6.5]])
    for matrix in M, sp.coo_array(M), sp.coo_array(M * 1j + M):
        for symmetry in "general", "symmetric", "hermitian", "skew-symmetric":
            yield written(scipy.io.mmwrite, matrix, symmetry=symmetry)
        for version in {"format": "4"}, {}, {"do_compression": True}:
            yield written(scipy.io.savemat, {"A": matrix, "p": M[:2], "b": M[0]}, **version)
        yield written(scipy.io.savemat, {"Problem": {"A": matrix, "aux": {"coord": M[:, :2]}}})
    yield gzip.compress(written(scipy.io.mmwrite, sp.coo_array(M), field="pattern"), mtime=0)
    yield written(np.save, M)
    archives = [written(sp.save_npz, sp.csr_array(M).asformat(f)) for f in ("csr", "csc", "coo")]
    archives += [written(sp.save_npz, sp.dia_array(M)), written(np.savez, A=M, rhs=M[0])]
    archives += [written(sp.save_npz, sp.bsr_array(M, blocksize=(2, 2)))]
    for archive in archives:
        yield archive
        with zipfile.ZipFile(io.BytesIO(archive)) as file:
            yield b"".join(MEMBER + n[:-4].encode() + b"=" + file.read(n) for n in file.namelist())
    for kind, values in ("RUA", "0.45E+01-.12D+010.10-100"), ("CHA", "1. 0. 2.\n5. 3. 0."):
        yield (
            f"title\n 3 1 1 1 1\n{kind} 2 2 3 0\n(3I2) (3I1) (1P,3E8.2) (4F4.1)\nF 1 0\n"
            f" 1 3 4\n122\n{values}\n 1.0-2.0{' 3.0 4.0' * (kind == 'CHA')}\n"
        ).encode()
    for table in (
        "Points\nid;x [m];y [m]\n1;0,5;-1,25\n2;1D+3;NaN\n",
        '# b\n"1.5","(1+2j)"\r\n2.50e-03,4\r\n',
        "row col value\n1 1 2.5\n2 1 -1\n2 2 3 % note\n",
        "4\t1\t0\n1\t4\t1\n0\t1\t4\n",
        "0,5\n1,25\n",
    ):
        yield from (table.encode(), table.encode("utf-16"))
