"""Writing a document that is too large to hold, one item of its long list at a time."""

from typing import Any, BinaryIO

from nnsembed.storage.container import as_valid_text
from nnsembed.storage.decoding import decode_value
from nnsembed.storage.encoding import Encoder
from nnsembed.storage.layout import in_steps
from nnsembed.storage.mapping import Contents


class DocumentWriter:
    """It gives the bytes that `write_document` would, in a new file that can be read and mapped."""

    def __init__(self, file: BinaryIO, format_name: str, version: int, body_keys: int) -> None:
        self._file, self._encoder = file, Encoder(format_name, version, body_keys)
        file.write(bytes(self._encoder.offset))  # The header holds the size, so it comes last.

    def begin(self, body: dict[str, Any], list_key: str, length: int) -> None:
        with as_valid_text():
            self._encoder.add_body(body)
        self._encoder.begin_list(list_key, length)

    def append(self, item: Any) -> Any:
        """Write the list's next item, and return it with its arrays mapped from the file."""
        offset = self._encoder.offset
        self._encoder.add_item(item)
        self._flush()
        return decode_value(Contents(self._file, "the file being written", b"", 0), offset)

    def finish(self, body: dict[str, Any]) -> None:
        self._encoder.add_body(body)
        header = self._encoder.finish()
        self._flush()
        self._file.seek(0)
        self._file.write(header)

    def _flush(self) -> None:
        self._file.writelines(in_steps(self._encoder.pieces))
        self._file.flush()
        self._encoder.pieces.clear()
