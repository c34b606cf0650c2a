import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torch_qnfbs.io import read_kernel
from torch_qnfbs.io.kernel import has_background
from torch_qnfbs.io.shapes import Shape
from torch_qnfbs.io.table import parse_table
from torch_qnfbs.psf.shapes import disk_kernel, gaussian_kernel, motion_kernel

WEIGHTS = np.array([[0.5, 1, 0], [2, 1200, 0.25]])
LEVELS = np.uint8([[1, 2, 0], [4, 200, 9]])
CLEAN = "0.5,1,0\n2,1200,0.25\n"


def assert_kernel(source, expected, **options):
    np.testing.assert_allclose(read_kernel(source, **options).pixels, expected / expected.sum(), atol=1e-7)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Größe in µm\n" + CLEAN).encode("cp1252"),
        "PSF, measured; 2 x 3\r\n\r\n0,5;1;0\r\n;;\r\n2;1200;0,25\r\n;;\r\n",
        "0,5 1 0\n2 1200 0,25",
        '"0,5",1,0\n2,"1.200","0,25"',
        '0.5,1,0\n2,"1,200",0.25',
        "0,5;1;0\n2;1\N{NO-BREAK SPACE}200;0,25",
        "sep=|\n0.5|1|0|\n2|1.2E+03|0.25|\n",
        "Exported,2024\nRows,2,,\n" + CLEAN + "Made with version 3\n",
        "# sigma 1 2 3\n  5e-1   1   0\n \n  2   1200   .25 \n",
        "```csv\n0.5, 1, 0\n2, 1200, 0.25\n```",
        "a,b,c\n" + CLEAN,
        "a,b,c,note\n0.5,1,0,checked\n2,1200,0.25,\n",
        "0.5\t1\t0\n2\t1 200\t0.25\n",
        "0.5 1\t0\n2\t1200 0.25\n",
        ",0,1,2\n0,0.5,1,0\n1,2,1200,0.25\n",
        '"","V1","V2","V3"\n"1",0.5,1,0\n"2",2,1200,0.25\n',
        "top,0.5,1,0\nbottom,2,1200,0.25\n",
        ",,,,\n,Kernel,,,\n,0.5,1,0,\n,2,1200,0.25,\n",
        "[[0.5, 1, 0],\n [2, 1200, 0.25]]",
        "[[0.5, 1, 0], [2, 1200, 0.25]]",
        "[1/2 1 0; 2 1200 25%]",
        "0.5 1 0;\n2 1200 0.25;\n",
    ],
)
@pytest.mark.filterwarnings("ignore:the kernel's last column")
def test_tables_as_people_save_them(tmp_path, content):
    (path := tmp_path / "k.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_kernel(path, WEIGHTS)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("100 200 100", [[100, 200, 100]]),
        ("100,200,100", [[100, 200, 100]]),
        ("1\n2\n1", [[1], [2], [1]]),
        ("0.25\n0.5", [[0.25], [0.5]]),
        ("0,1,2\n3,4,5\n6,7,8", [[0, 1, 2], [3, 4, 5], [6, 7, 8]]),
        ("0,1,2\n0.1,0.2,0.3", [[0.1, 0.2, 0.3]]),
        ("1,000;2,000;0", [[1, 2, 0]]),
        ("7", [[7]]),
    ],
)
def test_narrow_tables(tmp_path, content, expected):
    (path := tmp_path / "k.txt").write_text(content)
    assert_kernel(path, np.array(expected))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("n/a,1,0\n2,3,4\n2,3,4", "line 1, column 1: 'n/a'"),
        ("about 1,1,0\n2,3,4", "line 1, column 1: 'about 1'"),
        ("1,2,3\n#DIV/0!,1,0", "line 2, column 1: '#DIV/0!'"),
        ("nan nan\n1 2", "line 1, column 1: 'nan'"),
        (",1,0\n2,3,4\n2,3,4", "line 1, column 1: the cell is empty"),
        ("1,2,3\n4,5", "line 2 has 2 values, but line 1 has 3"),
        ("1,2\nsecond kernel\n3,4", "line 2, column 1"),
        ("0,25,0,5,0,25", "ambiguous"),
        ("0,25\n0,5\n0,25", "ambiguous"),
        ("1;1,200;1", "'1,200' is ambiguous"),
        ("1;1.200;1", "'1.200' is ambiguous"),
        ("0,5;0.5", "mixed"),
        ("[1 2; 3 4; 5", "line 1: the . is never closed"),
        ("a note\n[[1, 2],\n [3, 4]", "line 2: the . is never closed"),
        ("just words", "no table of numbers"),
        ("", "empty"),
        ("0,0\n0,0", "all zero"),
        ("1,-1", "sums to 0"),
        ("1e999,1", "not finite"),
        ("1," * 5000, "past the limit"),
    ],
)
def test_faulty_tables_are_refused_with_the_cause(tmp_path, content, cause):
    (path := tmp_path / "k.csv").write_text(content)
    with pytest.raises(ValueError, match=f"k.csv: .*{cause}"):
        read_kernel(path)


def test_an_empty_last_column_is_named(tmp_path):
    (path := tmp_path / "k.csv").write_text("1,2,\n3,4,\n5,6,\n")
    with pytest.warns(UserWarning, match="last column"):
        assert read_kernel(path).pixels.shape == (3, 2)


@pytest.mark.parametrize(
    "text", ["gaussian:2.3", "gaussian:1,0,3", "disk:4.6", "motion:15,30", "moffat:2.5", "airy:1.3"]
)
def test_a_shapes_size_is_known_before_it_is_built(text):
    shortfall = np.subtract(read_kernel(text).pixels.shape, Shape.parse(text).least_size())
    assert shortfall.min() >= 0 and shortfall.max() <= 2


@given(
    st.integers(1, 4), st.integers(2, 5), st.sampled_from(";\t |"), st.sampled_from(".,"), st.integers(0, 99)
)
def test_any_separator_with_either_decimal_mark(rows, columns, separator, mark, seed):
    table = np.random.default_rng(seed).lognormal(0, 6, (rows, columns))
    lines = [separator.join(map(repr, row)).replace(".", mark) for row in table.tolist()]
    np.testing.assert_array_equal(parse_table(["A title", *lines], lambda shape: None), table)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "P", "I;16"])
def test_a_grey_picture_in_any_mode(tmp_path, mode):
    Image.fromarray(LEVELS).convert(mode).save(tmp_path / "k.png")
    assert_kernel(tmp_path / "k.png", LEVELS)


def test_a_stroke_on_a_transparent_canvas(tmp_path):
    Image.fromarray(np.dstack([np.full_like(LEVELS, 255)] * 3 + [LEVELS])).save(tmp_path / "k.png")
    assert_kernel(tmp_path / "k.png", LEVELS)


def test_each_colour_sums_to_one(tmp_path):
    colours = np.stack([LEVELS, LEVELS[::-1], LEVELS // 2])
    Image.fromarray(np.dstack(colours)).save(tmp_path / "k.png")
    np.testing.assert_allclose(
        read_kernel(tmp_path / "k.png").pixels, colours / colours.sum((1, 2), keepdims=True)
    )


def test_arrays_and_stacks(tmp_path):
    volume = np.random.default_rng(0).random((3, 5, 5))
    np.save(tmp_path / "row.npy", WEIGHTS[1])
    np.save(tmp_path / "batched.npy", WEIGHTS[None, None].astype(">f4"))
    np.savez(tmp_path / "k.npz", psf=WEIGHTS, other=volume)
    tifffile.imwrite(tmp_path / "k.tif", volume, photometric="minisblack")
    scipy.io.savemat(tmp_path / "one.mat", {"h": WEIGHTS, "sigma": 2.0, "note": "text"})
    scipy.io.savemat(tmp_path / "two.mat", {"f": WEIGHTS, "v": np.moveaxis(volume, 0, 2)})
    assert_kernel(tmp_path / "row.npy", WEIGHTS[1:])
    for name in ("batched.npy", "k.npz", "one.mat", "two.mat:f"):
        assert_kernel(tmp_path / name, WEIGHTS)
    for name in ("k.tif", "k.npz:other", "two.mat:v"):
        assert_kernel(tmp_path / name, volume)
    with pytest.raises(ValueError, match=r"several arrays \(f, v\)"):
        read_kernel(tmp_path / "two.mat")
    with pytest.raises(ValueError, match="no array 'g'"):
        read_kernel(tmp_path / "two.mat:g")


def test_pickles_and_huge_kernels_are_refused(tmp_path):
    np.savez(tmp_path / "k.npz", psf=np.array([{}]))
    Image.new("1", (5000, 2)).save(tmp_path / "k.png")
    for name, cause in [("k.npz", "never loaded"), ("k.png", "past the limit")]:
        with pytest.raises(ValueError, match=cause):
            read_kernel(tmp_path / name)


def test_shapes():
    assert_kernel("gaussian:2", gaussian_kernel(2).numpy())
    assert_kernel("Gaussian:2,1,0.5", gaussian_kernel((2, 1, 0.5)).numpy())
    assert_kernel("disk:2.5", disk_kernel(2.5).numpy())
    assert_kernel("motion:9,-30", motion_kernel(9, -30).numpy())


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ("gauss:2", "unknown kernel shape"),
        ("gaussian", "gaussian:SIGMA"),
        ("disk:1,5", "disk:RADIUS"),
        ("disk:-1", "not negative"),
        ("gaussian:1e6", "past the limit"),
        ("gaussian:1e308", "past the limit"),
    ],
)
def test_faulty_shapes(description, cause):
    with pytest.raises(ValueError, match=cause):
        read_kernel(description)


def test_background_of_a_measured_kernel(tmp_path):
    clean = np.pad(gaussian_kernel(1.5).numpy(), 14)
    measured = 1e5 * clean + np.random.default_rng(0).normal(100, 3, clean.shape)
    np.save(path := tmp_path / "bead.npy", measured)

    def error(**options):
        return np.abs(read_kernel(path, **options).pixels - clean).sum()

    assert error() > 1 and error(background=100) < 0.05 and error(background="auto") < 0.01
    assert has_background(measured) and not has_background(clean) and not has_background(np.ones((21, 21)))
