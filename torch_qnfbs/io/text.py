"""Text files as editors, spreadsheets and web pages leave them."""

import codecs
import re
from pathlib import Path

MAX_TEXT_BYTES = 2**26
# UTF-32 comes first, as its mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def read_lines(path: Path) -> list[str]:
    """The lines in any common encoding and with any line ends. Markdown's code fences become blank."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"the file is past the limit of {MAX_TEXT_BYTES >> 20} MiB for text")
    text = _decode(path.read_bytes())
    if "\0" in text:
        raise ValueError("not a text file, nor in another known format")
    lines = re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b\x1a]", "", text))
    return ["" if line.lstrip().startswith("```") else line for line in lines]


def _decode(data: bytes) -> str:
    for marks, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    if data[:4].count(0) == 2:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
