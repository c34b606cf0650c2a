"""EXIF, edited in place. Makers' notes hold offsets into the record, so nothing in it may move."""

import struct
from collections.abc import Iterator

from ..appearance import thumbnail
from ..picture import Picture

PREFIX = b"Exif\0\0"
MAX_JPEG_BYTES = 65527
ENTRY_BYTES = 12
BYTES_BY_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
SHORT, LONG, RATIONAL, DIRECTORY = 3, 4, 5, 13
WIDTH, HEIGHT, ORIENTATION = 256, 257, 274
THUMBNAIL_START, THUMBNAIL_BYTES = 513, 514
PHOTO, GPS, INTEROPERABILITY = 34665, 34853, 40965
COLOUR_SPACE, PIXELS_X, PIXELS_Y, GAMMA = 40961, 40962, 40963, 42240
SUBJECT_TAGS = (37396, 41492)
PAIRS_OF_X_AND_Y = ((282, 283), (WIDTH, HEIGHT), (PIXELS_X, PIXELS_Y), (41486, 41487))


class Exif:
    """Raises `ValueError` or `struct.error` on a damaged record."""

    def __init__(self, record: bytes) -> None:
        self.data = bytearray(record.removeprefix(PREFIX))
        if self.data[:4] not in (b"II*\0", b"MM\0*"):
            raise ValueError("not an EXIF record")
        self.order = "<" if self.data[:2] == b"II" else ">"
        self.main = self._directory(self._unpack("I", 4)[0])
        self.tags = self.main | self._directory(self.number(PHOTO, self.main))

    def tobytes(self) -> bytes:
        return bytes(self.data)

    def number(self, tag: int, directory: dict[int, int] | None = None) -> int:
        """A tag's first value, or 0."""
        return (self._numbers((self.tags if directory is None else directory).get(tag)) or (0,))[0]

    def entries(self) -> Iterator[tuple[int, int, int, bytes]]:
        """The tag, type, count and bytes of each entry in the main directory."""
        for tag, entry in self.main.items():
            kind, count, start = self._locate(entry)
            size = count * BYTES_BY_TYPE.get(kind, 0)
            if 0 < size <= len(self.data) - start:
                yield tag, kind, count, bytes(self.data[start : start + size])

    @property
    def transfer(self) -> str | float | None:
        if self.number(COLOUR_SPACE) == 1:
            return "srgb"
        if GAMMA in self.tags and (place := self._locate(self.tags[GAMMA]))[0] == RATIONAL:
            above, below = self._unpack("II", place[2])
            if above and below:
                return "linear" if above == below else above / below
        index = self._directory(self.number(INTEROPERABILITY)).get(1)
        return 2.2 if index and self.data[index + 8 : index + 11] == b"R03" else None  # Adobe RGB

    def turn(self, orientation: int) -> None:
        """Describe the picture as it is once this orientation has been undone."""
        self._set(self.tags.get(ORIENTATION), 1)
        if swapped := orientation in (5, 6, 7, 8):
            for pair in PAIRS_OF_X_AND_Y:
                if all(tag in self.tags for tag in pair):
                    x, y = (slice(self.tags[tag] + 2, self.tags[tag] + ENTRY_BYTES) for tag in pair)
                    self.data[x], self.data[y] = self.data[y], self.data[x]
        for entry, area in self._subjects():
            if swapped:
                area[:2] = area[1::-1]
                area[2:] = area[:1:-1]
            for i, tag, flipped in ((0, PIXELS_X, (2, 3, 6, 7)), (1, PIXELS_Y, (3, 4, 7, 8))):
                if orientation in flipped and self.number(tag):
                    area[i] = self.number(tag) - 1 - area[i]
            self._set(entry, *area)

    def resize(self, width: int, height: int, right: int, down: int) -> None:
        """State the picture's size, given that its content has moved by `right` and `down`."""
        stated = self.number(PIXELS_X)
        factor = (width - 2 * right) / stated if stated else 1  # an editor may have scaled it before us
        for entry, area in self._subjects():
            x, y, *extent = area if abs(factor - 1) < 0.01 else [round(factor * value) for value in area]
            self._set(entry, x + right, y + down, *extent)
        for tag, size in {WIDTH: width, PIXELS_X: width, HEIGHT: height, PIXELS_Y: height}.items():
            if tag in self.tags and self.number(tag) != size:
                struct.pack_into(self.order + "HII", self.data, self.tags[tag] + 2, LONG, 1, size)
        self._set(self.tags.get(ORIENTATION), 1)

    def mark_uncalibrated(self) -> None:
        self._set(self.tags.get(COLOUR_SPACE), 0xFFFF)

    def renew_thumbnail(self, picture: Picture) -> bool:
        """Put a preview of `picture` in place of the old one. Returns False if that could only be removed."""
        if self._link + 4 > len(self.data) or not (offset := self._unpack("I", self._link)[0]):
            return True
        preview = self._directory(offset)
        start = self.number(THUMBNAIL_START, preview)
        if self.data[start : start + 2] == b"\xff\xd8":
            end = min(start + self.number(THUMBNAIL_BYTES, preview), len(self.data))
            self.data[start:end] = bytes(end - start)
            if not any(self.data[end:]):
                del self.data[start:]
            jpeg, width, height = thumbnail(picture)
            if len(self.data) + len(jpeg) <= MAX_JPEG_BYTES:
                place = {THUMBNAIL_START: len(self.data), THUMBNAIL_BYTES: len(jpeg)}
                place |= {WIDTH: width, HEIGHT: height, ORIENTATION: 1}
                for tag, value in place.items():
                    self._set(preview.get(tag), value)
                self.data += jpeg
                return True
        struct.pack_into("I", self.data, self._link, 0)
        return False

    @property
    def _link(self) -> int:
        """Where the main directory points to the thumbnail's."""
        (start,) = self._unpack("I", 4)
        return start + 2 + ENTRY_BYTES * self._unpack("H", start)[0]

    def _subjects(self) -> list[tuple[int, list[int]]]:
        entries = [self.tags[tag] for tag in SUBJECT_TAGS if tag in self.tags]
        return [(entry, area) for entry in entries if len(area := list(self._numbers(entry))) >= 2]

    def _unpack(self, layout: str, position: int) -> tuple[int, ...]:
        return struct.unpack_from(self.order + layout, self.data, position)

    def _directory(self, start: int) -> dict[int, int]:
        """Where each tag's entry lies."""
        if not 0 < start < len(self.data) - 2:
            return {}
        end = min(start + 2 + ENTRY_BYTES * self._unpack("H", start)[0], len(self.data) - ENTRY_BYTES + 1)
        return {self._unpack("H", entry)[0]: entry for entry in range(start + 2, end, ENTRY_BYTES)}

    def _locate(self, entry: int) -> tuple[int, int, int]:
        """An entry's type and count, and where its values start."""
        kind, count, offset = self._unpack("HII", entry + 2)
        return kind, count, entry + 8 if count * BYTES_BY_TYPE.get(kind, 0) <= 4 else offset

    def _numbers(self, entry: int | None) -> tuple[int, ...]:
        kind, count, start = self._locate(entry) if entry else (0, 0, 0)
        if kind not in (SHORT, LONG, DIRECTORY) or start + count * BYTES_BY_TYPE[kind] > len(self.data):
            return ()
        return self._unpack(f"{count}{'H' if kind == SHORT else 'I'}", start)

    def _set(self, entry: int | None, *values: int) -> None:
        if entry and len(self._numbers(entry)) == len(values):
            kind, count, start = self._locate(entry)
            layout = f"{self.order}{count}{'H' if kind == SHORT else 'I'}"
            struct.pack_into(layout, self.data, start, *(min(max(value, 0), 0xFFFF) for value in values))
