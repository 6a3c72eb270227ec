"""The smallest CZI and LIF files that their libraries accept. Neither library writes any."""

import struct

import imagecodecs
import numpy as np


def _segment(name, content):
    return struct.pack("<16sqq", name, len(content), len(content)) + content


def write_czi(path, blocks, xml="<ImageDocument/>", zstd=False, times=()):
    """``blocks`` are (starts by letter, YX or RGB pixels), with a third item for a coarse level."""
    body, entries = b"", []
    for starts, pixels, *zoom in blocks:
        stored = dict(zip("YX", pixels.shape, strict=False))
        dimensions = {"X": 0, "Y": 0, **starts}
        kind = 3 if pixels.ndim == 3 else pixels.itemsize - 1
        entry = struct.pack(
            "<2siqii6xi", b"DV", kind, 544 + len(body), 0, 6 * zstd, len(dimensions)
        )
        for letter, start in dimensions.items():
            size = stored.get(letter, 1)
            covered = size * zoom[0] if zoom and letter in stored else size
            entry += struct.pack("<4siifi", letter.encode(), start, covered, 0, size)
        content = (pixels[..., ::-1] if pixels.ndim == 3 else pixels).tobytes()
        if zstd:
            low_then_high = np.frombuffer(content, np.uint8).reshape(-1, 2).T.tobytes()
            content = b"\3\1\1" + imagecodecs.zstd_encode(low_then_high)
        header = struct.pack("<iiq", 0, 0, len(content)) + entry.ljust(240, b"\0")
        body += _segment(b"ZISRAWSUBBLOCK", header + content)
        entries.append(entry)
    attachments = 0
    if times:
        entry = struct.pack("<2s10xqi16x8s80s", b"A1", 544 + len(body), 0, b"CZTIMS", b"TimeStamps")
        stamps = struct.pack(f"<ii{len(times)}d", 8 + 8 * len(times), len(times), *times)
        head = struct.pack("<i12x", len(stamps)) + entry + bytes(112)
        body += _segment(b"ZISRAWATTACH", head + stamps)
        attachments = 544 + len(body)
        body += _segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    metadata = 544 + len(body)
    body += _segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml.encode()), 0) + xml.encode())
    places = struct.pack("<i12x32xiqqiq", 1, 0, 544 + len(body), metadata, 0, attachments)
    body += _segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    path.write_bytes(_segment(b"ZISRAWFILE", places.ljust(512, b"\0")) + body)


def write_lif(path, images, attachment=""):
    """``images`` are (name, pixels, axes). An axis is "C", "S" (BGR) or (DimID, step, unit)."""
    elements, blocks = "", b""
    for number, (name, pixels, axes) in enumerate(images):
        dimensions, channels = "", [(0, 0)]
        for axis, count, stride in zip(axes, pixels.shape, pixels.strides, strict=True):
            if axis in ("C", "S"):
                channels = [((3 - c) * (axis == "S"), c * stride) for c in range(count)]
                continue
            dimensions += (
                f'<DimensionDescription DimID="{axis[0]}" NumberOfElements="{count}" Origin="0" '
                f'Length="{axis[1] * (count - 1)}" Unit="{axis[2]}" BytesInc="{stride}" '
                'BitInc="0"/>'
            )
        described = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{tag}" '
            f'Resolution="{8 * pixels.itemsize}" '
            f'NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="{lut}" '
            f'IsLUTInverted="0" BytesInc="{offset}" BitInc="0"/>'
            for (tag, offset), lut in zip(channels, ("Green", "Red", "Blue"), strict=False)
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription>'
            f"<Channels>{described}</Channels>"
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{attachment}</Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="Block{number}"/></Element>'
        )
        label = f"Block{number}".encode("utf-16-le")
        blocks += struct.pack(
            "<IIBQBI", 0x70, 14 + len(label), 42, pixels.nbytes, 42, len(label) // 2
        )
        blocks += label + pixels.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    path.write_bytes(struct.pack("<IIBI", 0x70, len(xml) + 5, 42, len(xml) // 2) + xml + blocks)
