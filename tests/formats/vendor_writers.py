"""The smallest files that the vendors' libraries accept, since those write none."""

import copy
import pickle
import struct
from contextlib import nullcontext
from types import SimpleNamespace as Entry

import h5py
import imagecodecs
import numpy as np

from napari_gmm_restore.formats.reading import list_images, load_image


def _segment(name, content):
    return struct.pack("<16sqq", name, len(content), len(content)) + content


def write_czi(path, blocks, xml="<ImageDocument/>", zstd=False, times=(), jpeg_xr=False):
    """``blocks`` are (starts by letter, YX or RGB pixels), with a third item for a coarse level."""
    body, entries = b"", []
    for starts, pixels, *zoom in blocks:
        stored = dict(zip("YX", pixels.shape, strict=False))
        dimensions = {"X": 0, "Y": 0, **starts}
        kind = 3 if pixels.ndim == 3 else pixels.itemsize - 1
        entry = struct.pack(
            "<2siqii6xi", b"DV", kind, 544 + len(body), 0, 6 * zstd + 4 * jpeg_xr, len(dimensions)
        )
        for letter, start in dimensions.items():
            size = stored.get(letter, 1)
            covered = size * zoom[0] if zoom and letter in stored else size
            entry += struct.pack("<4siifi", letter.encode(), start, covered, 0, size)
        content = (pixels[..., ::-1] if pixels.ndim == 3 else pixels).tobytes()
        if zstd:
            low_then_high = np.frombuffer(content, np.uint8).reshape(-1, 2).T.tobytes()
            content = b"\3\1\1" + imagecodecs.zstd_encode(low_then_high)
        content = imagecodecs.jpegxr_encode(pixels, level=0.5) if jpeg_xr else content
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


def pixels(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)


def assert_pixels(image, expected):
    """In memory, and in part through a lazy array that has travelled."""
    np.testing.assert_array_equal(load_image(image).data, expected, strict=True)
    lazy = pickle.loads(pickle.dumps(load_image(image, lazy=True).data))
    np.testing.assert_array_equal(lazy[-1, 1::2], expected[-1, 1::2])
    np.testing.assert_array_equal(image.data[1:, ::-2], expected[1:, ::-2])


def fake_nd2(
    monkeypatch,
    path,
    sizes,
    data,
    seconds=(0, 2, 4),
    calibrated=True,
    along_y="distance",
    text="",
    changes=({},),
):
    """Stand in for nd2.ND2File with the attributes that it has for a real file."""
    loops = [n for letter, n in sizes.items() if letter in "TPZ"]
    frames = data.reshape(-1, *data.shape[len(loops) :])
    channel = Entry(
        channel=Entry(
            name="GFP", color=(0, 255, 64, 1.0), emissionLambdaNm=525.0, excitationLambdaNm=None
        ),
        microscope=Entry(
            modalityFlags=["fluorescence", "spinningDiskConfocal"],
            objectiveNumericalAperture=0.95,
            immersionRefractiveIndex=1.0,
            objectiveMagnification=40,
            pinholeDiameterUm=None,
        ),
        volume=Entry(
            axesCalibration=(0.2, 0.2, 1.0),
            axesCalibrated=(calibrated, calibrated, False),
            axesInterpretation=("distance", along_y, "distance"),
        ),
    )

    channels = [copy.deepcopy(channel) for _ in range(sizes.get("C", 1))]
    for each, own in zip(channels, changes, strict=False):
        for name, value in own.items():
            setattr(each.channel if hasattr(each.channel, name) else each.microscope, name, value)

    def frame_metadata(frame):
        time = Entry(relativeTimeMs=1000 * seconds[frame * len(seconds) // len(frames)])
        position = Entry(stagePositionUm=(100.0 + frame, -20.0, 3.0))
        return Entry(channels=[Entry(time=time, position=position)])

    points = Entry(points=[Entry(name="left"), Entry(name=None)])
    file = Entry(
        sizes=sizes,
        dtype=data.dtype,
        is_legacy=False,
        metadata=Entry(channels=channels),
        text_info={"description": text},
        experiment=[Entry(type="XYPosLoop", parameters=points)] * ("P" in sizes),
        attributes=Entry(sequenceCount=len(frames)),
        frame_metadata=frame_metadata,
        read_frame=frames.__getitem__,
    )
    monkeypatch.setattr("nd2.ND2File", lambda _: nullcontext(file))
    path.write_bytes(b"\xda\xce\xbe\n")
    return list_images(path)


# Priism's and Bio-Formats' codes for the order of the planes, fastest axis first. W is the channel.
SEQUENCES = [
    "ZTWP", "WZTP", "ZWTP", "ZPWT", "ZWPT", "WZPT", "WPTZ", "PWTZ",
    "PTWZ", "PZWT", "PWZT", "WPZT", "WTPZ", "TWPZ", "TPWZ",
]  # fmt: skip


def write_deltavision(path, data, order="CTZ", endian="<", title=b"", places=None):
    """``data`` is 16-bit, with the axes ``order`` and then YX. ``places`` end in (x, y, z)."""
    count, lengths = np.prod(data.shape[:-2]), dict(zip(order, data.shape, strict=False))
    header, extended = bytearray(1024), np.zeros((*data.shape[:-2], 40), endian + "f4")
    extended[..., 10:13] = 0 if places is None else places  # after 8 integers and 2 floats
    sequence = (order if "P" in order else "P" + order)[::-1].replace("C", "W")
    for offset, form, values in (
        (0, "4i", (*data.shape[:-3:-1], count, 6)),
        (28, "3i3f", (1, 1, 1, 0.11, 0.12, 0.3)),
        (64, "3i", (1, 2, 3)),
        (92, "ih", (extended.nbytes, -16224)),
        (128, "2h", (8, 32)),
        (160, "h", (100 * ("P" in order),)),
        (180, "2h", (lengths["T"], SEQUENCES.index(sequence))),
        (196, "3h", (lengths["C"], 525, 632)),
        (220, "i80s", (1, title)),
        (880, "i", (lengths.get("P", 0),)),
    ):
        struct.pack_into(endian + form, header, offset, *values)
    path.write_bytes(header + extended.tobytes() + data.astype(endian + "u2").tobytes())


def write_imaris(path, data, voxel=(0.5, 0.2, 0.1)):
    """``data`` is TCZYX, in voxels of micrometres, with frames 2.5 s apart."""

    def describe(group, **entries):
        for name, value in entries.items():
            group.attrs[name] = np.frombuffer(str(value).encode(), "S1")

    sizes = dict(zip("ZYX", data.shape[2:], strict=True))
    with h5py.File(path, "w") as file:
        for level, (t, c) in ((n, at) for n in (0, 1) for at in np.ndindex(data.shape[:2])):
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}")
            values = data[t, c, :, :: level + 1, :: level + 1]
            padded = np.pad(values, [(0, -n % 4) for n in values.shape])
            group.create_dataset("Data", data=padded, chunks=(4, 4, 4), compression="gzip")
            describe(
                group, **{f"ImageSize{a}": n for a, n in zip("ZYX", values.shape, strict=True)}
            )
        file["Thumbnail/Data"] = np.zeros((16, 64), np.uint8)
        image = file.create_group("DataSetInfo/Image")
        describe(image, Unit="um", NumericalAperture=1.2, **sizes)
        for axis, extent in enumerate(np.multiply(data.shape[:1:-1], voxel[::-1])):
            describe(image, **{f"ExtMin{axis}": -7, f"ExtMax{axis}": extent - 7})
        for c, (name, light) in enumerate([("GFP µ", "BP 520/35"), ("RFP", "610 nm")]):
            group = file.create_group(f"DataSetInfo/Channel {c}")
            describe(group, Name=name, LSMEmissionWavelength=light, Color=f"{c}.000 1.000 0.000")
        times = {f"TimePoint{t + 1}": f"2024-05-01 10:00:{2.5 * t:06.3f}" for t in range(len(data))}
        describe(file.create_group("DataSetInfo/TimeInfo"), **times)
