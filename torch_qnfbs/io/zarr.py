"""OME-Zarr 0.4 and 0.5, from and to a local folder. The full resolution of each image in it is read."""

import copy
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from ..core.lazy import LazyArray, blocks
from .errors import FileError, Unsupported, damaged, muted
from .formats import is_store
from .losses import OTHER_IMAGES, with_extras
from .npy import guess_axes
from .ome.facts import facts_of, parse
from .picture import Optics, Picture, check_image_size, size_fields, sizes_of
from .stored import Stored, blank, native, split
from .units import in_microns, in_seconds

Attributes = dict[str, Any]

VERSIONS = {2: "0.4", 3: "0.5"}  # of OME-Zarr, by Zarr's own
ORDER = "TCZYX"
KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
CHUNK = {"Z": 16, "Y": 256, "X": 256}
CHUNK_NAME = r"(?:c[./])?\d+(?:[./]\d+)*"
RECORDS = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".DS_Store")
FEW_AT_ONCE = {"async.concurrency": 2}  # chunks, as each may be large
NAME = "the OME-Zarr's display settings and other attributes"


def read(path: Path, resources: ExitStack) -> list[Stored]:
    try:
        root = zarr.open(path, mode="r")
        if isinstance(root, zarr.Array):
            return [_stored(path, root, Picture(blank(root.shape, root.dtype), guess_axes(root.shape)))]
        images = list(_images(root, {}))
    except (json.JSONDecodeError, UnicodeError) as error:
        raise damaged("one of its records is no valid JSON") from error
    except (ValueError, LookupError, TypeError) as error:
        if isinstance(error, FileError):
            raise
        raise Unsupported("this Zarr's codec or layout") from error
    if (record := path / "OME" / "METADATA.ome.xml").is_file():  # bioformats2raw's: optics of images 0, 1...
        xml = parse(record.read_bytes())
        optics = {str(i): facts_of(xml, image)["optics"] for i, image in enumerate(xml.findall("Image"))}
        for i, (array, outline) in enumerate(images):
            images[i] = array, replace(outline, optics=optics.get(outline.name or "") or outline.optics)
    return [_stored(path, array, outline) for array, outline in images]


def write(folder: Path, *pictures: Picture) -> list[str]:
    create(folder, pictures)
    return describe(folder, pictures, [fill(folder, pictures)])


def create(folder: Path, pictures: Sequence[Picture]) -> None:
    """Make the empty arrays. They are no OME-Zarr until they are described."""
    scenes, version, places, _ = _arrangement(pictures)
    for scene, place in zip(scenes, places, strict=True):
        letters, _, pixels = _in_order(scene)
        names = [axis["name"] for axis in _calibrated_axes(scene, letters)[0]]
        layout: dict[str, Any] = {"dimension_names": names, "compressors": ZstdCodec(checksum=True)}
        layout = layout if version == 3 else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        layout["chunks"] = tuple(map(min, pixels.shape, [CHUNK.get(letter, 1) for letter in letters]))
        layout |= {"shape": pixels.shape, "dtype": pixels.dtype, "zarr_format": version}
        zarr.create_array(folder, name=f"{place}/0", **layout)


def fill(folder: Path, pictures: Sequence[Picture], rank: int = 0, ranks: int = 1) -> list[float]:
    """Write the chunks that fall to one of several processes. Returns each scene's largest value in them."""
    scenes, _, places, _ = _arrangement(pictures)
    peaks, turns = [], itertools.count()
    for scene, place in zip(scenes, places, strict=True):
        array, pixels, peak = zarr.open_array(folder, path=f"{place}/0", mode="r+"), _in_order(scene)[2], 1.0
        for block in blocks(array.shape, array.chunks):
            if next(turns) % ranks == rank:
                array[block] = values = np.asarray(pixels[block])
                peak = max(peak, float(values.max(initial=1, where=np.isfinite(values))))
        peaks.append(peak)
    return peaks


def describe(folder: Path, pictures: Sequence[Picture], peaks: Sequence[list[float]]) -> list[str]:
    """Add OME's attributes, given what each `fill` returned. Returns the names of what was dropped."""
    scenes, version, places, parents = _arrangement(pictures)
    group = partial(zarr.open_group, folder, mode="r+")
    for place, attributes in parents.items():
        group(path=place).attrs.update(attributes)
    for scene, place, peak in zip(scenes, places, np.max(peaks, 0).tolist(), strict=True):
        group(path=place).attrs.update(_attributes(scene, version, peak))
    # By this list, a later run knows that it may replace the store.
    group().attrs["qnfbs"] = {"arrays": [f"{place}/0".lstrip("/") for place in places]}
    has_samples = any(scene.size("S") > 1 for scene in scenes)
    return ["the meaning of the colour samples, which became channels"] * has_samples


def foreign_part(store: Path) -> str | None:
    """What shows that a store is more than an earlier output, whose root lists the arrays that we wrote."""
    arrays = []
    with suppress(Exception), muted():  # what cannot be read is not ours
        root: Any = zarr.open_group(store, mode="r")
        unlisted = (array.path for array, one in _images(root, {}) if _is_old_output(store, array, one))
        arrays = [Path(one) for one in root.attrs.get("qnfbs", {"arrays": unlisted})["arrays"]]
    if not arrays:
        return "is a Zarr store that is not an earlier output"
    groups = {group for array in arrays for group in (array, *array.parents)}
    for file in (one.relative_to(store) for one in store.rglob("*") if one.is_symlink() or one.is_file()):
        array = next(one for one in file.parents if one in groups)
        is_chunk = array in arrays and re.fullmatch(CHUNK_NAME, file.relative_to(array).as_posix())
        if not (is_chunk or (file.parent == array and file.name in RECORDS)):
            return f"holds {file}, which is no part of an earlier output"
    return None


def _is_old_output(store: Path, array: Any, outline: Picture) -> bool:
    """An output from before that list is known by its encoding, its chunks and the order of its keys."""
    attributes, is_ours = outline.metadata["zarr"]["attributes"], array.basename == "0"
    is_ours &= "qnfbs" not in attributes and ".zarr" not in array.path  # or it is an output of its own
    if array.metadata.zarr_format == 2:
        record = json.loads((store / array.path / ".zarray").read_bytes())
        is_ours &= next(iter(record)) == "shape" and record.get("dimension_separator") == "/"
    else:
        is_ours &= array.compressors == (ZstdCodec(checksum=True),)
    is_ours &= array.chunks == tuple(map(min, array.shape, [CHUNK.get(axis, 1) for axis in outline.axes]))
    keys = " ".join(_own(attributes)["multiscales"][0])
    return is_ours and bool(re.fullmatch("axes datasets( name)?( version)?", keys))


def _arrangement(pictures: Sequence[Picture]) -> tuple[list[Picture], Any, list[str], dict[str, Attributes]]:
    """The scenes, Zarr's version, each scene's group, and the attributes of the groups above those."""
    scenes = [scene for picture in pictures for scene in split(picture)]
    kept = [scene.metadata.get("zarr", {}) for scene in scenes]
    version, places = kept[0].get("format", 3), [one.get("path") for one in kept]
    # A plate's own list of wells holds only if all of them are written.
    is_cut = any(OTHER_IMAGES in scene.metadata.get("extras", ()) for scene in scenes)
    if None not in places and len(set(places)) == len(places) and not is_cut:
        return scenes, version, places, {k: v for one in kept for k, v in one["parents"].items()}
    if len(scenes) > 1:
        numbers = [str(number) for number in range(len(scenes))]
        return scenes, version, numbers, {"": _wrapped({"bioformats2raw.layout": 3}, version)}
    return scenes, version, [""], {}


def _own(attributes: Attributes) -> Attributes:
    """OME's part of the attributes. From 0.5 on, it lies under a key of its own."""
    return attributes.get("ome", attributes)


def _wrapped(attributes: Attributes, version: int) -> Attributes:
    return attributes if version == 2 else {"ome": attributes | {"version": VERSIONS[version]}}


def _images(group: Any, parents: dict[str, Attributes], *unread: str) -> Iterator[tuple[Any, Picture]]:
    attributes = group.attrs.asdict()
    if "multiscales" not in _own(attributes):
        unread += ("the OME record",) * ("OME" in group)
        for _, inner in sorted(group.groups(), key=lambda member: (len(member[0]), member[0])):
            yield from _images(inner, parents | {group.path: attributes}, *unread)
        return
    image = _own(attributes)["multiscales"][0]
    version = str(_own(attributes).get("version") or image.get("version") or "0.4")
    if not re.match(r"0\.[1-5]\b", version) or "coordinateSystems" in image:
        raise Unsupported(f"OME-Zarr {version[:20]}")
    if not is_store(group.store.root / group.path / (level := image["datasets"][0]["path"])):
        raise damaged(f"the array {level!r} that it lists is missing")
    array = group[level]
    axes = image.get("axes") or ("tczyx" if array.ndim == 5 else "yx".rjust(array.ndim, "q"))
    letters = _letters(axes := [{"name": axis} if isinstance(axis, str) else axis for axis in axes])
    steps = dict(zip(letters, _transform(image, "scale", array.ndim), strict=True))
    units = {letter: axis.get("unit", "") for letter, axis in zip(letters, axes, strict=True)}
    z, y, x = (in_microns(steps.get(axis), units.get(axis, "")) for axis in "ZYX")
    facts = size_fields(z, y, x)
    if not facts and any(steps.get(axis, 1) != 1 for axis in "ZYX"):
        facts = size_fields(steps.get("Z"), steps["Y"], steps["X"], unit=None)
    channels = _own(attributes).get("omero", {}).get("channels", ())
    record = {"format": group.metadata.zarr_format, "path": group.path, "parents": parents}
    record |= {"attributes": attributes, "axes": letters}
    facts["optics"] = tuple(Optics(**one.get("qnfbs") or {"name": one.get("label")}) for one in channels)
    facts |= {"interval": in_seconds(steps.get("T"), units.get("T", "")), "metadata": {"zarr": record}}
    outline = Picture(blank(array.shape, array.dtype), letters, name=group.path or image.get("name"), **facts)
    levels = {level["path"].partition("/")[0] for level in image["datasets"]}
    unread += ("the pyramid's smaller levels",) * (len(image["datasets"]) > 1)
    unread += tuple(f"the {name}" for name in sorted(set(group.keys()) - levels))
    is_moved = any(_transform(image, "translation", array.ndim))
    has_more = is_moved or bool(_own(attributes).keys() - {"multiscales", "version", "qnfbs"})
    yield array, with_extras(with_extras(outline, "zarr", *[NAME] * has_more), None, *unread)


def _stored(path: Path, array: Any, outline: Picture) -> Stored:
    def read_region(region: tuple[slice, ...]) -> Any:
        with zarr.config.set(FEW_AT_ONCE):
            return native(array[region])

    def checked(*, is_whole: bool = False) -> Picture:
        check_image_size(array.chunks)
        for file in (path / array.path).rglob("*[0-9]"):  # zarr takes an empty shard for a blank one
            if file.is_file() and not file.stat().st_size:
                raise damaged(f"its chunk {file.relative_to(path)} is empty")
        lazy: Any = LazyArray(read_region, array.shape, outline.pixels.dtype)
        return replace(outline, pixels=native(array[...]) if is_whole else lazy)

    return Stored(outline, lambda: checked(is_whole=True), view=checked)


def _letters(axes: list[Attributes]) -> str:
    """Our letter for each axis, by its type or name. Other axes in space are the last of Z, Y and X."""
    kinds = {"time": "T", "channel": "C"}
    named = [kinds.get(axis.get("type") or axis["name"], axis["name"].upper()) for axis in axes]
    space = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    places = dict(zip(space[::-1], "XYZ", strict=False)) if not {"Y", "X"} <= set(named) else {}
    return "".join(places.get(i, name if name in KINDS else "Q") for i, name in enumerate(named))


def _transform(image: Attributes, kind: str, ndim: int) -> list[float]:
    """The "scale" or the "translation" from the first level's indices to space."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for owner in (image["datasets"][0], image):
        for step in owner.get("coordinateTransformations", ()):
            if not step.keys() & {"scale", "translation"} and step.get("type") != "identity":
                raise Unsupported(f"a transformation of the kind {step.get('type')!r}, stored in this way,")
            factors, offsets = step.get("scale", 1), step.get("translation", 0)
            scale, shift = scale * factors, shift * factors + offsets
    return (scale if kind == "scale" else shift).tolist()


def _named_axes(picture: Picture) -> str:
    """One of OME-Zarr's five letters for each axis, or a dash for one of length 1 that needs none."""
    letters = [axis * (axis in ORDER and axis not in picture.axes[:i]) for i, axis in enumerate(picture.axes)]
    for i in reversed(range(len(letters))):
        if not letters[i] and picture.pixels.shape[i] > 1:
            free = [one for one in ("C" if picture.axes[i] == "S" else "ZTC") if one not in letters]
            if not free:
                raise FileError(f"the axes {picture.axes} do not fit OME-Zarr's five, {ORDER}; write a .tif")
            letters[i] = free[0]
    return "".join(letter or "-" for letter in letters)


def _in_order(picture: Picture) -> tuple[str, list[int], Any]:
    """OME-Zarr's letters for the axes, where the picture has each, and the pixels in that order."""
    named = _named_axes(picture)
    letters = "".join(letter for letter in ORDER if letter in named)
    order = [named.index(letter) for letter in letters]
    rest = [i for i, letter in enumerate(named) if letter == "-"]
    pixels = picture.pixels.transpose(order + rest).reshape([picture.pixels.shape[i] for i in order])
    return letters, order, pixels


def _attributes(picture: Picture, version: int, peak: float) -> Attributes:
    (letters, order, _), own = _in_order(picture), picture.metadata.get("zarr", {})
    attributes = copy.deepcopy(own.get("attributes") or {"multiscales": [{}]})
    ome = _own(attributes := attributes if "ome" in attributes else _wrapped(attributes, version))
    old = ome["multiscales"][0]
    axes, scale, shift = _calibrated_axes(picture, letters)
    moved = [picture.origin[i] if picture.origin else 0 for i in order]
    shift = [at - step * count for at, step, count in zip(shift, scale, moved, strict=True)]
    transforms = [{"type": "scale", "scale": scale}]
    transforms += [{"type": "translation", "translation": shift}] * any(shift)
    image: Attributes = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}
    image |= {"name": name} if (name := old.get("name") or picture.name) else {}
    ome["multiscales"] = [image | ({"version": VERSIONS[2]} if version == 2 else {})]
    if picture.optics and "omero" not in ome:  # which has no place for optics, so they go under a key of ours
        known = [{name: v for name, v in vars(one).items() if v is not None} for one in picture.optics]
        ome["omero"] = {"channels": [{"label": one.get("name", ""), "qnfbs": one} for one in known]}
    window = {"min": 0, "start": 0, "max": max(picture.scale, peak), "end": peak}
    for channel in ome.get("omero", {}).get("channels", ()):  # what the format asks for, and inputs may lack
        channel |= {"color": channel.get("color", "FFFFFF"), "window": window | channel.get("window", {})}
    return attributes


def _calibrated_axes(picture: Picture, letters: str) -> tuple[list, list[float], list[float]]:
    """The axes' records, steps and starts: the input's own if they still hold."""
    own = picture.metadata.get("zarr", {})
    old = _own(own["attributes"])["multiscales"][0] if own.get("axes") == letters else {}
    if isinstance(old.get("axes", [""])[0], dict):
        axes = [axis | {"type": KINDS[letter]} for axis, letter in zip(old["axes"], letters, strict=True)]
        return axes, _transform(old, "scale", len(letters)), _transform(old, "translation", len(letters))
    steps = sizes_of(picture) | ({"T": picture.interval} if picture.interval else {})
    units = {a: {"unit": "micrometer"} for a in steps if picture.unit == "um"}
    units |= {"T": {"unit": "second"}} if picture.interval else {}
    axes = [{"name": a.lower(), "type": KINDS[a]} | units.get(a, {}) for a in letters]
    return axes, [steps.get(letter, 1.0) for letter in letters], [0.0] * len(letters)
