"""OME-Zarr 0.4 and 0.5, from and to a local folder. The full resolution of each image in it is read."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import LocalStore

from ..lazy import LazyArray, blocks
from .formats import reading
from .losses import with_extras
from .npy import guess_axes
from .ome.facts import facts_of, parse
from .picture import Optics, Picture, calibration, sizes_of
from .stored import Stored, blank, native, split
from .units import in_microns, in_seconds

Attributes = dict[str, Any]

VERSIONS = {2: "0.4", 3: "0.5"}  # of OME-Zarr, by Zarr's own
ORDER = "TCZYX"
KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
CHUNK = {"Z": 16, "Y": 256, "X": 256}
FEW_AT_ONCE = {"async.concurrency": 2}  # chunks, as each may be large
NAME = "the OME-Zarr's display settings and other attributes"


def read(path: Path, resources: ExitStack) -> list[Stored]:
    root = zarr.open(LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        outline = Picture(blank(root.shape, root.dtype), guess_axes(root.shape))
        return [_stored(path, root, outline)]
    images, record = list(_images(root, {})), path / "OME" / "METADATA.ome.xml"
    if record.is_file():  # as bioformats2raw leaves it: the optics of the images 0, 1, ...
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
    root = zarr.open_group(LocalStore(folder), mode="w", zarr_format=version)
    for scene, place in zip(scenes, places, strict=True):
        letters, _, pixels = _in_order(scene)
        layout: dict[str, Any] = (
            {"dimension_names": list(letters.lower()), "compressors": ZstdCodec(checksum=True)}
            if version == 3
            else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        )
        chunks = tuple(min(n, CHUNK.get(letter, 1)) for letter, n in zip(letters, pixels.shape, strict=True))
        _group(root, place).create_array(
            "0", shape=pixels.shape, dtype=pixels.dtype, chunks=chunks, fill_value=0, **layout
        )


def fill(folder: Path, pictures: Sequence[Picture], rank: int = 0, ranks: int = 1) -> list[float]:
    """Write the chunks that fall to one of several processes. Returns each scene's largest value in them."""
    scenes, _, places, _ = _arrangement(pictures)
    root, peaks, turns = zarr.open_group(LocalStore(folder), mode="r+"), [], itertools.count()
    for scene, place in zip(scenes, places, strict=True):
        array, pixels, peak = _group(root, place)["0"], _in_order(scene)[2], 1.0
        for block in blocks(array.shape, array.chunks):
            if next(turns) % ranks == rank:
                array[block] = values = np.asarray(pixels[block])
                peak = max(peak, float(values.max(initial=1, where=np.isfinite(values))))
        peaks.append(peak)
    return peaks


def describe(folder: Path, pictures: Sequence[Picture], peaks: Sequence[list[float]]) -> list[str]:
    """Add OME's attributes, given what each `fill` returned. Returns the names of what was dropped."""
    scenes, version, places, parents = _arrangement(pictures)
    root = zarr.open_group(LocalStore(folder), mode="r+")
    for place, attributes in parents.items():
        _group(root, place).attrs.update(attributes)
    for scene, place, peak in zip(scenes, places, np.max(peaks, 0).tolist(), strict=True):
        _group(root, place).attrs.update(_attributes(scene, version, peak))
    has_samples = any(scene.size("S") > 1 for scene in scenes)
    return ["the meaning of the colour samples, which became channels"] * has_samples


def _arrangement(pictures: Sequence[Picture]) -> tuple[list[Picture], Any, list[str], dict[str, Attributes]]:
    """The scenes, Zarr's version, each scene's group, and the attributes of the groups above those."""
    scenes = [scene for picture in pictures for scene in split(picture)]
    kept = [scene.metadata.get("zarr", {}) for scene in scenes]
    version, places = kept[0].get("format", 3), [one.get("path") for one in kept]
    # A plate's own list of wells holds only if all of them are written.
    is_cut = any("the other images in the file" in scene.metadata.get("extras", ()) for scene in scenes)
    if None not in places and len(set(places)) == len(places) and not is_cut:
        return scenes, version, places, {k: v for one in kept for k, v in one["parents"].items()}
    if len(scenes) > 1:
        numbers = [str(number) for number in range(len(scenes))]
        return scenes, version, numbers, {"": _wrapped({"bioformats2raw.layout": 3}, version)}
    return scenes, version, [""], {}


def _group(root: Any, place: str) -> Any:
    return root.require_group(place) if place else root


def _own(attributes: Attributes) -> Attributes:
    """From 0.5 on, OME's attributes lie under a key of their own."""
    return attributes.get("ome", attributes)


def _wrapped(attributes: Attributes, version: int) -> Attributes:
    return attributes if version == 2 else {"ome": {"version": VERSIONS[version], **attributes}}


def _images(
    group: Any, parents: dict[str, Attributes], unread: tuple[str, ...] = ()
) -> Iterator[tuple[Any, Picture]]:
    attributes = group.attrs.asdict()
    if "multiscales" not in _own(attributes):
        unread += ("the OME record",) * ("OME" in group)
        for _, inner in sorted(group.groups(), key=lambda member: (len(member[0]), member[0])):
            yield from _images(inner, parents | {group.path: attributes}, unread)
        return
    image = _own(attributes)["multiscales"][0]
    array = group[image["datasets"][0]["path"]]
    axes = [
        {"name": axis} if isinstance(axis, str) else axis
        for axis in image.get("axes", "tczyx"[-array.ndim :])
    ]
    letters = "".join(map(_letter, axes))
    steps = dict(zip(letters, _transform(image, "scale", array.ndim), strict=True))
    units = {letter: axis.get("unit", "") for letter, axis in zip(letters, axes, strict=True)}
    z, y, x = (in_microns(steps.get(axis), units.get(axis, "")) for axis in "ZYX")
    facts = calibration(z, y, x)
    if not facts and any(steps.get(axis, 1) != 1 for axis in "ZYX"):
        facts = calibration(steps.get("Z"), steps["Y"], steps["X"], unit=None)
    channels = _own(attributes).get("omero", {}).get("channels", ())
    record = {"format": group.metadata.zarr_format, "path": group.path, "parents": parents}
    record |= {"attributes": attributes, "axes": letters}
    outline = Picture(
        blank(array.shape, array.dtype),
        letters,
        name=group.path or image.get("name"),
        interval=in_seconds(steps.get("T"), units.get("T", "")),
        optics=tuple(Optics(**one.get("qnfbs") or {"name": one.get("label")}) for one in channels),
        metadata={"zarr": record},
        **facts,
    )
    levels = {level["path"].partition("/")[0] for level in image["datasets"]}
    unread += ("the pyramid's smaller levels",) * (len(image["datasets"]) > 1)
    unread += tuple(f"the {name}" for name in sorted(set(group.keys()) - levels))
    has_more = _own(attributes).keys() - {"multiscales", "version"} or any(
        _transform(image, "translation", array.ndim)
    )
    outline = with_extras(with_extras(outline, "zarr", *[NAME] * bool(has_more)), None, *unread)
    yield array, outline


def _stored(path: Path, array: Any, outline: Picture) -> Stored:
    def read_region(region: tuple[slice, ...]) -> Any:
        with reading(path), zarr.config.set(FEW_AT_ONCE):
            return native(array[region])

    lazy: Any = LazyArray(read_region, array.shape, outline.pixels.dtype)
    return Stored(
        outline,
        lambda: replace(outline, pixels=native(array[...])),
        view=lambda: replace(outline, pixels=lazy),
    )


def _letter(axis: Attributes) -> str:
    letter = {"time": "T", "channel": "C"}.get(axis.get("type", ""), axis["name"].upper())
    return letter if letter in KINDS else "Q"


def _transform(image: Attributes, kind: str, ndim: int) -> list[float]:
    """The "scale" or the "translation" from the first level's indices to space."""
    scale, shift = [1.0] * ndim, [0.0] * ndim
    for owner in (image["datasets"][0], image):
        for step in owner.get("coordinateTransformations", ()):
            if "scale" in step:
                scale, shift = (
                    [v * by for v, by in zip(one, step["scale"], strict=True)] for one in (scale, shift)
                )
            elif "translation" in step:
                shift = [v + by for v, by in zip(shift, step["translation"], strict=True)]
    return scale if kind == "scale" else shift


def _named_axes(picture: Picture) -> str:
    """One of OME-Zarr's five letters for each axis, or a dash for one of length 1 that needs none."""
    letters = [
        axis if axis in ORDER and axis not in picture.axes[:i] else "" for i, axis in enumerate(picture.axes)
    ]
    for i in reversed(range(len(letters))):
        if not letters[i] and picture.pixels.shape[i] > 1:
            free = [one for one in ("C" if picture.axes[i] == "S" else "ZTC") if one not in letters]
            if not free:
                raise ValueError(f"the axes {picture.axes} do not fit its five, {ORDER}; write a .tif")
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
    attributes = copy.deepcopy(own.get("attributes") or _wrapped({"multiscales": [{}]}, version))
    ome = _own(attributes)
    old = ome["multiscales"][0]
    axes, scale, shift = _calibrated_axes(picture, letters, old)
    moved = [picture.origin[i] if picture.origin else 0 for i in order]
    shift = [at - step * count for at, step, count in zip(shift, scale, moved, strict=True)]
    transforms = [{"type": "scale", "scale": scale}] + [{"type": "translation", "translation": shift}] * any(
        shift
    )
    image: Attributes = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}
    image |= {"name": name} if (name := old.get("name") or picture.name) else {}
    ome["multiscales"] = [image | ({"version": VERSIONS[2]} if version == 2 else {})]
    if picture.optics and "omero" not in ome:
        window = {"min": 0, "start": 0, "max": max(picture.scale, peak), "end": peak}
        ome["omero"] = {"channels": [_channel(optics, window) for optics in picture.optics]}
    return attributes


def _calibrated_axes(
    picture: Picture, letters: str, old: Attributes
) -> tuple[list, list[float], list[float]]:
    """The axes' records, steps and starts: the input's own if they still hold."""
    if picture.metadata.get("zarr", {}).get("axes") == letters and isinstance(old.get("axes", [""])[0], dict):
        return (
            old["axes"],
            _transform(old, "scale", len(letters)),
            _transform(old, "translation", len(letters)),
        )
    steps = sizes_of(picture) | ({"T": picture.interval} if picture.interval else {})
    units = {
        axis: "second" if axis == "T" else "micrometer"
        for axis in steps
        if axis == "T" or picture.unit == "um"
    }
    axes = [
        {"name": a.lower(), "type": KINDS[a]} | ({"unit": units[a]} if a in units else {}) for a in letters
    ]
    return axes, [steps.get(letter, 1.0) for letter in letters], [0.0] * len(letters)


def _channel(optics: Optics, window: Attributes) -> Attributes:
    """OME-Zarr has no place for optics, so they go under a key of ours."""
    known = {name: value for name, value in vars(optics).items() if value is not None}
    return {"label": optics.name or "", "color": "FFFFFF", "window": window, "qnfbs": known}
