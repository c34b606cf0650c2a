"""Small files in the formats that the package only reads. Each takes a stack of 16-bit planes."""

import struct
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pytest
import tifffile

STACK = np.random.default_rng(0).integers(100, 4000, (5, 32, 48), np.uint16)


def _variant(name, value):
    if isinstance(value, dict):
        (node := Element(name)).extend(_variant(*item) for item in value.items())
        return node
    kind = {bool: "bool", int: "lx_int32", float: "double", str: "CLxStringW"}[type(value)]
    return Element(name, runtype=kind, value=str(value))


def write_nd2(path, stack=STACK, *, notes="", name="GFP", absent=(), **attributes):
    """Version 2, whose records are XML. A fourth axis is colour, as stored."""
    pytest.importorskip("nd2")
    depth, height, width, samples = (*stack.shape, 1)[:4]
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * samples, "uiComp": samples}
    sizes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 12, "uiSequenceCount": depth}
    light = {"pPoint": {"Point0": {"eType": 4, "dWavelength": 520.0}}}
    probe = {"m_EmissionSpectrum": light, "m_ExcitationSpectrum": {"uiCount": 0}}
    plane = {"sDescription": name, "uiCompCount": samples, "pFluorescentProbe": probe}
    lens = {"dObjectiveNA": 1.4, "dObjectiveMag": 100.0, "bCalibrated": True, "dCalibration": 0.1}
    records = {
        "ImageAttributes": sizes | attributes,
        "ImageMetadata": {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": 0.3}},
        "ImageMetadataSeq|0": lens | {"sPicturePlanes": {"uiCount": 1, "sPlaneNew": {"a0": plane}}},
        "ImageTextInfo": {"TextInfoItem_5": f"Metadata:\n Name: {name}\n{notes}"},
    }
    chunks = {
        key: b'<?xml version="1.0"?>' + tostring(_variant("variant", {"no_name": record}))
        for key, record in records.items()
    }
    chunks |= {f"ImageDataSeq|{z}": bytes(8) + stack[z].tobytes() for z in range(depth) if z not in absent}

    def chunk(key, body, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(body)) + key.ljust(room, b"\0") + body

    data, listed = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver2.1".ljust(64, b"\0"), 32), b""
    for key, body in chunks.items():
        listed += f"{key}!".encode() + struct.pack("<QQ", len(data), len(body))
        data += chunk(f"{key}!".encode(), body)
    listed += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(data))
    path.write_bytes(data + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", listed, 32))


def write_lif(path, stack=STACK, *, shape=None):
    pytest.importorskip("liffile")
    axes = "".join(
        f'<DimensionDescription DimID="{3 - i}" NumberOfElements="{n}" Origin="0" Length="{(n - 1) * 1e-7}" '
        f'Unit="m" BitInc="0" BytesInc="{stack.strides[i]}"/>'
        for i, n in enumerate(shape or stack.shape)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="one"><Data><Image>'
        '<ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" '
        'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" '
        f'Max="4095" BytesInc="0" BitInc="0"/></Channels><Dimensions>{axes}</Dimensions></ImageDescription>'
        f'</Image></Data><Memory Size="{stack.nbytes}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    path.write_bytes(
        head + struct.pack("<IIBQBI", 0x70, 16, 0x2A, stack.nbytes, 0x2A, 1) + b"M\0" + stack.tobytes()
    )


def write_dv(path, stack=STACK, *, lens=0, kind=6):
    pytest.importorskip("mrc")
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, *stack.shape[::-1], kind)
    struct.pack_into("<3f", header, 40, 0.1, 0.1, 0.3)
    for place, value in {96: -16224, 162: lens, 180: 1, 196: 1, 198: 520}.items():
        struct.pack_into("<h", header, place, value)
    path.write_bytes(header + stack.tobytes())


def write_czi(path, stack=STACK, *, first=(0, 0, 0)):
    """`first` is the index at which Z, C and T start."""
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for z, plane in enumerate(stack, first[0]):
            file.write(plane[..., None].copy(), plane={"Z": z, "C": first[1], "T": first[2]})
        file.write_metadata()


def write_lsm(path, stack=STACK):
    """With a palette of 256 colours at any depth, and a thumbnail after each page."""
    record = struct.pack("<I9i3d", 50350412, 224, *stack.shape[::-1], 1, 1, 2, 2, 2, 1e-7, 1e-7, 3e-7)
    tags = [(34412, "B", 224, record.ljust(224, b"\0"), True), (65000, "H", 768, list(range(768)), True)]
    with tifffile.TiffWriter(path) as tiff:
        for plane in stack:
            tiff.write(plane, metadata=None, extratags=tags)
            tiff.write(
                np.ones((3, 2, 2), "u1"), metadata=None, subfiletype=1, photometric="rgb", planarconfig=2
            )
    with tifffile.TiffFile(path, mode="r+b", is_lsm=False) as tiff:
        for page in tiff.pages[::2]:
            page.tags[262].overwrite(3)
            tiff.filehandle.seek(page.tags[65000].offset)
            tiff.filehandle.write(struct.pack("<H", 320))


def write_dng(path, pixels, *tags):
    """A mosaic, or a linear DNG if there are three samples."""
    pytest.importorskip("rawpy")
    matrix = [n for value in np.eye(3, dtype=int).ravel().tolist() for n in (value, 1)]
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (50708, "s", 0, "Camera"), (50721, "2i", 9, matrix), *tags]
    tags += [(50714, "H", 1, 64), (50717, "H", 1, 4095), (50728, "2I", 3, (1,) * 6)]
    tags += [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))] * (pixels.ndim == 2)
    kind = {"photometric": "cfa"} if pixels.ndim == 2 else {"photometric": "linear_raw", "planarconfig": 1}
    tifffile.imwrite(
        path, pixels, metadata=None, extratags=[(*tag, True) for tag in tags], subfiletype=0, **kind
    )


def retag(path, **values):
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in values.items():
            tiff.pages[0].tags[name].overwrite(value)


MAKERS = {".nd2": write_nd2, ".lif": write_lif, ".dv": write_dv, ".czi": write_czi, ".lsm": write_lsm}
