import io
import sys
import warnings

import pytest

from nnsembed.formats import ReadOptions, read_points


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file and return its path."""

    def save(content, name="points.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


@pytest.fixture
def piped(monkeypatch):
    """Put bytes on standard input and return `-`."""

    def pipe(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return "-"

    return pipe


@pytest.fixture
def read():
    """`read_points` with keyword options. Gives the table and its notes as one string."""

    def read_with_notes(source, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = read_points(str(source), ReadOptions(**options))
        return table, "\n".join(str(warning.message) for warning in caught)

    return read_with_notes
