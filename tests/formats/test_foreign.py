"""A known format is named, and never read as a bare table."""

import gzip

import pytest

from nnsembed.errors import DataError
from nnsembed.formats import read_lines

POINTS = "1.0 0.0 0.0\n9.0 9.0 9.0\n1.0 0.0 1.0\n5.0 5.0 0.0\n"
LINES = POINTS.splitlines(keepends=True)
VERTICES = "".join(f"v {line}" for line in LINES)
NUMBERED = "".join(f"{number} {line}" for number, line in enumerate(LINES, 1))
ATOM = "ATOM      1  N   ALA A   1      11.104   6.134  -6.504  1.00  0.00           N\n"
OCTAVE = "# name: X\n# type: matrix\n# rows: {}\n# columns: 3\n"
FILES = [
    ("OBJ", VERTICES + "f 1 2 3\nf 1 2 4\n"),
    ("OBJ", f"# Blender\nmtllib a.mtl\no Cube\n{VERTICES}vn 0 0 1\nf 1//1 2//1 3//1\n"),
    ("PLY", f"ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nend_header\n{POINTS}"),
    ("PLY", "ply\nformat binary_little_endian 1.0\nend_header\n\0\0\x01\x02"),
    ("OFF", f"OFF\n4 1 0\n{POINTS}3 0 1 2\n"),
    ("OFF", f"OFF4 1 0\n{POINTS}3 0 1 2\n"),
    ("OFF", f"COFF\n# by hand\n4 1 0\n\n{POINTS}"),
    ("STL", "solid a\n facet normal 0 0 1\n  outer loop\n   vertex 1 0 0\n"),
    ("VTK", f"# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n{POINTS}"),
    ("Gmsh", f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n{NUMBERED}"),
    ("Medit", f"MeshVersionFormatted 1\nDimension 3\nVertices\n4\n{POINTS}"),
    ("Abaqus", "*Heading\na part\n*Node\n1, 0., 0., 0.\n*Element\n1, 1, 2, 3\n"),
    ("PCD", f"# .PCD v0.7\nVERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nDATA ascii\n{POINTS}"),
    ("PTS", "4\n" + POINTS.replace("\n", " -1200 0 0 255\n")),
    ("XYZ", "4\nfirst frame\n" + "".join(f"C {line}" for line in LINES)),
    ("PDB", "HEADER    PROTEIN\n" + ATOM * 3),
    ("CIF", f"data_1ABC\n#\nloop_\n_atom_site.id\n{NUMBERED}"),
    ("molfile", f"water\n\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n{POINTS}"),
    ("LAMMPS", f"ITEM: TIMESTEP\n0\nITEM: ATOMS id x y z\n{NUMBERED}"),
    ("ARFF", "% iris\n@RELATION iris\n@ATTRIBUTE x NUMERIC\n@DATA\n1,2,0\n3,4,1\n"),
    ("TSPLIB", f"NAME: a\nTYPE: TSP\nNODE_COORD_SECTION\n{NUMBERED}EOF\n"),
    ("DIMACS", "c a graph\np edge 3 2\ne 1 2\ne 2 3\n"),
    ("VCF", "##fileformat=VCFv4.2\n#CHROM\tPOS\n1\t100\n"),
    ("Netpbm", "P2\n3 2\n255\n1 2 3\n4 5 6\n"),
    ("Esri", f"ncols 3\nnrows 4\nNODATA_value -9999\n{POINTS}"),
    ("XML", f"<?xml version='1.0'?>\n<a>\n{POINTS}</a>\n"),
    ("Octave", (OCTAVE.format(4) + POINTS) * 2),
    ("Octave", "# name: S\n# type: sparse matrix\n# nnz: 2\n1 1 5\n2 2 6\n"),
]


@pytest.mark.parametrize(("name", "text"), FILES, ids=[name for name, _ in FILES])
def test_a_format_is_known_by_its_content(name, text, saved, read):
    windows = text.replace("\n", "\r\n")
    for content in text, windows.encode("utf-8-sig"), gzip.compress(text.encode()):
        with pytest.raises(DataError, match=f": it is [^:]*{name}[^:]*: (save|export|remove) "):
            read(saved(content, "nameless"))


def test_a_format_is_known_by_its_suffix_unless_another_is_named(saved, read):
    with pytest.raises(DataError, match="OFF mesh"):
        read(path := saved(POINTS, "a.OFF"))
    assert read(path, input_format="text")[0].values.shape == (4, 3)


@pytest.mark.parametrize("word", ["v", "ply", "OFF", "solid", "ATOM", "p", "P2", "ncols", "data_"])
def test_a_label_is_no_signature(word, saved, read):
    labels = [word, "f", "of", "the"]
    text = "".join(f"{label} {line}" for label, line in zip(labels, LINES, strict=True))
    assert read(saved(text, "glove.txt"))[0].labels == labels


def test_one_full_matrix_of_octave_is_a_table(saved, read):
    assert read(saved(OCTAVE.format(4) + POINTS, "a.txt"))[0].values.shape == (4, 3)


def test_a_second_variable_of_octave_is_refused_however_far_down(saved, read):
    with pytest.raises(DataError, match="claims 4,000 vectors, but 8,000 follow"):
        read(saved((OCTAVE.format(4000) + POINTS * 1000) * 2, "a.txt"))


def test_a_list_of_labels_may_be_any_text(saved):
    assert read_lines(saved("<html>\n<body>\n", "tags.txt")) == ["<html>", "<body>"]
