"""Text files as editors, spreadsheets and web pages leave them."""

import json
import re
from pathlib import Path

MAX_TEXT_BYTES = 2**26


def read_lines(path: Path) -> list[str]:
    """The lines in any common encoding and with any line ends. Markdown's code fences become blank."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(f"the file is past the limit of {MAX_TEXT_BYTES >> 20} MiB for text")
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, -16 or -32
    except UnicodeDecodeError:
        text = data.removeprefix("\ufeff".encode()).decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("not a text file, nor in another known format")
    lines = re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b\x1a]", "", text))
    return ["" if line.lstrip().startswith("```") else line for line in lines]
