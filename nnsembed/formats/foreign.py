"""Formats that are known but not read. Many would pass for a table, with faces among the points."""

import codecs
import re
from typing import NamedTuple

from nnsembed.formats.source import Source

_HEAD_BYTES = 1 << 15
_REMARKS = r"(?:[ \t]*+(?:[#%][^\n]*+)?\n)*+[ \t]*+"
_EARLIER_LINES = r"(?:[^\n]*+\n){0,200}?[ \t]*+"
_OBJ_SETTINGS = rf"{_REMARKS}(?:(?:mtllib|usemtl|[ogs]|v[nt])(?:[ \t][^\n]*+)?\n{_REMARKS})*+"
_COUNT_LINE = r" *[0-9]+ *\n"
_XYZ = r"(?:[ \t]+[-+.0-9eE]+){3}"


class Foreign(NamedTuple):
    """A format, by a pattern for its first characters, or by the suffixes that only it uses."""

    name: str
    signature: str | None
    suffixes: tuple[str, ...] = ()


_BINARY = {
    "save the array with numpy.save, since pickles are never loaded": [
        Foreign("a pickle", r"\x80([\x02\x03]|[\x04\x05]\x95)"),
    ],
    "save it as .xlsx or CSV": [
        Foreign("an old or encrypted Office document", r"\xd0\xcf\x11\xe0")
    ],
    "save it without encryption": [Foreign("encrypted Parquet", r"PARE[^\n]*\0")],
    "run git lfs pull": [Foreign("a Git LFS pointer, not the data", "version https://git-lfs")],
    "unpack it first, since only gzip, bzip2, xz and zstd are undone": [
        Foreign("a tar archive", r"(?s:.{257})ustar( {2})?\0"),
        Foreign("a 7z or RAR archive", r"7z\xbc\xaf|Rar!\x1a"),
        Foreign("compressed by LZ4 or Snappy", r"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY"),
        Foreign("compressed by lzma, lzip or lzop", r"LZIP\x01|\x89LZO", ("lzma",)),
        Foreign("compressed by Brotli or compress", r"\x1f\x9d", ("br",)),
    ],
    "export the points as Parquet or CSV": [
        Foreign("SQLite", "SQLite format"),
        Foreign("Avro", r"Obj\x01"),
        Foreign("ORC", r"ORC[\0-\x08]"),
        Foreign("GGUF", r"GGUF[\0-\x08]"),
        Foreign("NetCDF 3", r"CDF[\0-\x08]"),
        Foreign("R data", r"(RDX[23]\n)?X\n\0\0|RDA[23]\nA\n"),
        Foreign("a LAS or E57 point cloud", r"LASF[^\n]*\0|ASTM-E57"),
        Foreign("a glTF scene", r"glTF[\x01\x02]\0"),
    ],
}
# A list of labels may begin as any of these does.
_TEXT = {
    "save meshio.read(FILE).points with numpy.save": [
        Foreign("a PLY mesh or point cloud", r"ply\s+(format|comment) ", ("ply",)),
        Foreign("a Wavefront OBJ mesh", rf"(?:{_OBJ_SETTINGS}v{_XYZ}[^\n]*\n){{3}}", ("obj",)),
        Foreign(
            "an OFF mesh",
            rf"{_REMARKS}(ST)?C?N?4?n?OFF{_REMARKS}[0-9]+ +[0-9]+ +[0-9]+ *\n{_REMARKS}[-+.0-9]",
            ("off",),
        ),
        Foreign("an STL mesh", r"\s*+solid[^\n]*\n\s*+facet normal", ("stl",)),
        Foreign("a VTK data set", rf"# vtk DataFile|{_EARLIER_LINES}<VTKFile", ("vtk", "vtu")),
        Foreign("a Gmsh mesh", r"\$MeshFormat"),
        Foreign("a Medit mesh", rf"{_REMARKS}MeshVersionFormatted"),
        Foreign("an Abaqus mesh", r"(?i)(\*[^\n]*\n([^*\n]*\n)?){0,50}?\*node\b[^\n]*\n *[0-9]+,"),
    ],
    "save the points of open3d.io.read_point_cloud(FILE) with numpy.save": [
        Foreign("a PCD point cloud", rf"{_REMARKS}(VERSION .*\n)?FIELDS .*\nSIZE ", ("pcd",)),
    ],
    "save ase.io.read(FILE).positions with numpy.save": [
        Foreign("an XYZ molecule", rf"{_COUNT_LINE}.*\n *[A-Z][a-z]?{_XYZ}"),
        Foreign(
            "a PDB structure", rf"{_EARLIER_LINES}(ATOM  |HETATM)[ 0-9]{{5}} .{{22}}\.", ("pdb",)
        ),
        Foreign("a CIF structure", rf"{_REMARKS}data_\S*\n{_REMARKS}(loop)?_"),
        Foreign("an MDL molfile", r"(.*\n){3}[ 0-9]{6}.* V[23]000"),
        Foreign("a GROMACS structure", None, ("gro",)),
        Foreign("a LAMMPS dump", "ITEM: TIMESTEP"),
    ],
    "remove that line, and pick the coordinates with --columns": [
        Foreign(
            "a PTS scan, whose first line is a count", rf"{_COUNT_LINE} *-?[0-9]+\.[0-9]+{_XYZ}"
        ),
    ],
    "export the points as CSV": [
        Foreign("a PTX scan", None, ("ptx",)),
        Foreign("a MOL2 molecule", rf"{_REMARKS}@<TRIPOS>"),
        Foreign("Weka's ARFF", rf"(?i){_REMARKS}@relation\s"),
        Foreign("a TSPLIB problem", rf"{_EARLIER_LINES}(NODE_COORD|EDGE_WEIGHT)_SECTION"),
        Foreign("a DIMACS or Pajek graph", r"(c( .*)?\n)*+p [a-z]+ [0-9]+ [0-9]|\*[Vv]ertices "),
        Foreign("a VCF, GFF or SAM file", r"##fileformat=VCF|##gff-version|@(HD\tVN|SQ\tSN):"),
        Foreign("a Netpbm image", rf"P[1-6] *\n{_REMARKS}[0-9]+ +[0-9]+( [0-9]+)? *\n"),
        Foreign("an Esri grid", r"(?i)ncols +[0-9]+\s+nrows "),
        Foreign("a FITS or NRRD array", r"SIMPLE  = |NRRD000"),
        Foreign("a VRML, STEP or DXF model", r"#VRML|ISO-10303-21;| *0\nSECTION\n"),
        Foreign("XML or HTML", r"(?i)\s*+<(\?xml|!doctype|html)"),
    ],
    "save it with save -v7": [  # One full matrix is a table under a few comments.
        Foreign(
            "Octave's text format",
            r"(# Created by Octave.*\n)?# name: .*\n(# type: .*sparse|(?s:.*?)\n# (name|ndims): )",
        ),
    ],
}


def refuse_foreign(source: Source, may_be_any_text: bool) -> None:
    """Name the format, and the way to convert it."""
    head = source.glance(_HEAD_BYTES)
    _refuse_among(source, _BINARY, head.decode("latin-1"))
    if not may_be_any_text:
        is_wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = head.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        _refuse_among(source, _TEXT, text.replace("\r\n", "\n").replace("\r", "\n"))


def _refuse_among(source: Source, cures: dict[str, list[Foreign]], head: str) -> None:
    for cure, formats in cures.items():
        for name, signature, suffixes in formats:
            if source.suffix in suffixes or (signature and re.match(signature, head)):
                raise source.error(f"it is {name}: {cure}")
