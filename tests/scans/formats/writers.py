"""Files as scanners and other programs write them."""

import struct

import h5py
import mrcfile
import numpy as np

from n2i.scans.formats import read_raw
from n2i.scans.settings import ScanSettings
from tests.scans.simulation import AIR, DEGREES, counts, project

TRUTH = project()
FRAMES = counts(TRUTH).round().astype(np.uint16)

NIKON = """[XTekCT]
Name=part
InputFolderName=
SrcToObject=150
SrcToDetector=225
DetectorPixelsX=96
DetectorPixelsY=3
DetectorPixelSizeX=1.5
DetectorPixelSizeY=1.5
Projections=60
AngularStep=6
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=375
[Acquisition]
Filename Prefix=fish~01
Number Of Files=   60
Number Of Rows=    3
Number Of Columns=   96
Filename Index Length=8
Camera binning=4x4
Optical Axis (line)=    2
Object to Source (mm)=150.000
Camera to Source (mm)=225.000
Image Pixel Size (um)=1000.000000
Reference Intensity=50000
Rotation Step (deg)=6.000
Rotation Direction=CC
Scanning Trajectory=ROUND
"""
WAYGATE = """[Geometry]
FDD=225.0
FOD=150.0
VoxelSizeX=1.0
VoxelSizeY=1.0
cx=47.5
cy=1.0
Tilt=0.0
[CT]
NumberImages=60
RotationSector=360.0
[CalibValue]
NumberImages=18
[Image]
DimX=96
DimY=3
FreeRay=50000
[Multiscan]
Active=0
[Helixscan]
Active=0
[Detector]
PixelsizeX=0.75
"""
NORTH_STAR = """<NSI Reconstruction Project>
  <Object Radiograph>
    <file>Radiographs-part\\part-radio*.tif
    <number>60
    <angleStep>6
    <pitch>1.5 1.5
  </Object Radiograph>
  <CT Project Configuration>
    <fixturing>
    <Scan Type>Step
    <Detector>
      <width pixels>96
      <height pixels>3
    </Detector>
    <Correction>
      <rotate>0
      <flipH>False
      <flipV>False
    </Correction>
  </CT Project Configuration>
  <Processed>
    <clockwise>True
  </Processed>
  <Result>
    <source>0 0 -150
    <reference>71.25 1.5 75
    <axis>0 1 0
    <normal>0 0 1
    <horizontal>-1 0 0
  </Result>
</NSI Reconstruction Project>
"""


def raw_scan(path, geometry=None, **given):
    """What the calibration gets."""
    return read_raw(path, ScanSettings(geometry=geometry, **given))


def steps(raw):
    return {step.name: step.finding for step in raw.steps}


def add(path, items):
    """Data sets, where a value may come with its attributes as (value, attributes)."""
    with h5py.File(path, "a") as file:
        for name, item in items.items():
            value, attributes = item if isinstance(item, tuple) else (item, {})
            file.pop(name, None)
            file[name] = value
            for key, attribute in attributes.items():
                file[name].attrs[key] = attribute
    return path


def write_nxtomo(path, frames=FRAMES, keys=None, angles=DEGREES, entry="entry", **more):
    """`more` are further fields, with __ for /."""
    items = {
        "instrument/detector/data": frames,
        "instrument/detector/image_key": np.zeros(len(frames), int) if keys is None else keys,
        "sample/rotation_angle": angles,
    } | {name.replace("__", "/"): value for name, value in more.items()}
    return add(path, {f"{entry}/{name}": value for name, value in items.items()})


def write_cil(path, data, labels=("angle", "horizontal"), config=None, **attributes):
    vectors = {
        "angles": (-DEGREES, {"angle_unit": "degree", "initial_angle": 0.0}),
        "source/position": [0, -150],
        "detector/position": [0, 75],
        "detector/direction_x": [1, 0],
        "rotation_axis/position": [0, 0],
    } | (config or {})
    attributes = {"data_type": "AcquisitionData", "geometry": "cone", "pixel_size_h": 1.5} | attributes
    attributes |= {f"dim{axis}": label for axis, label in enumerate(labels)}
    items = {f"config/{name}": value for name, value in vectors.items()} | {"data/data": (data, attributes)}
    return add(path, {f"entry1/tomo_entry/{name}": value for name, value in items.items()})


def write_mrc(path, frames, title=None, extended=None, kind=b"", counts=(0, 0)):
    with mrcfile.new(path, frames, overwrite=True) as file:
        file.voxel_size = 13.5
        if title:
            file.add_label(title)
        if extended is not None:
            file.set_extended_header(extended)
            file.header.exttyp = kind
    with path.open("r+b") as file:
        file.seek(128)
        file.write(struct.pack("<2h", *counts))
    return path


def write_txrm(path, frames=FRAMES, **more):
    """`more` are further streams, with __ for /. Python's numbers are saved in four bytes."""
    views, rows, columns = frames.shape
    info = {"NoOfImages": views, "ImageHeight": rows, "ImageWidth": columns, "DataType": 5, "XrayGeometry": 1}
    info |= {
        "PixelSize": 1000.0,
        "StoRADistance": -150.0,
        "DtoRADistance": 75.0,
        "Angles": -6.0 * np.arange(views),
    }
    streams = {f"ImageInfo/{name}": value for name, value in info.items()}
    streams |= {f"ImageData{view // 100 + 1}/Image{view + 1}": frame for view, frame in enumerate(frames)}
    streams |= {"ReferenceData/DataType": 10, "ReferenceData/Image": np.full((rows, columns), float(AIR))}
    streams |= {name.replace("__", "/"): value for name, value in more.items()}
    arrays = {name: np.asarray(value) for name, value in streams.items()}
    short = {"float64": "<f4", "int64": "<i4"}
    write_ole(
        path, {name: a.astype(short.get(a.dtype.name, a.dtype)).tobytes() for name, a in arrays.items()}
    )
    return path


END, FREE, SECTOR, SMALL_SECTOR = -2, -1, 4096, 64


class Sectors:
    def __init__(self, size):
        self.size, self.blocks, self.following = size, [], []

    def add(self, data):
        """The first sector of a stream. Its first two are swapped, as in a file that grew in pieces."""
        pieces = [data[start : start + self.size] for start in range(0, len(data), self.size)]
        places = len(self.blocks) + np.arange(len(pieces))
        places[:2] = places[:2][::-1]
        self.blocks += pieces
        self.following += [END] * len(pieces)
        for place, piece, following in zip(places, pieces, [*places[1:], END], strict=True):
            self.blocks[place], self.following[place] = piece.ljust(self.size, b"\0"), following
        return places[0]

    def table(self):
        return (
            np.append(self.following, [FREE] * (-len(self.following) % (SECTOR // 4))).astype("<i4").tobytes()
        )


def write_ole(path, streams):
    """A compound file of version 4, by Microsoft's [MS-CFB]."""
    large, small = Sectors(SECTOR), Sectors(SMALL_SECTOR)
    names = ["", *sorted({name.rpartition("/")[0] for name in streams} - {""}), *streams]
    starts = {name: (large if len(data) >= SECTOR else small).add(data) for name, data in streams.items()}
    streams = streams | {"": b"".join(small.blocks)}
    starts[""], small_table = large.add(streams[""]), large.add(small.table())
    directory = b""
    for name in names:
        kids = [index for index, other in enumerate(names) if other and other.rpartition("/")[0] == name]
        peers = [other for other in names[1:] if other.rpartition("/")[0] == name.rpartition("/")[0]]
        later = peers[peers.index(name) + 1 :] if name else []
        label = ((name.rpartition("/")[2] or "Root Entry") + "\0").encode("utf-16-le")
        kind = 5 if not name else 1 if kids else 2
        family = (FREE, names.index(later[0]) if later else FREE, kids[0] if kids else FREE)
        place = (starts.get(name, 0), len(streams.get(name, b"")))
        directory += struct.pack("<64sHBB3i36xiQ", label, len(label), kind, 1, *family, *place)
    first = large.add(directory)
    table_at = len(large.blocks)
    assert table_at < SECTOR // 4
    large.following.append(-3)  # the table's own sector
    fields = (
        0x3E,
        4,
        0xFFFE,
        12,
        6,
        0,
        1,
        first,
        0,
        SECTOR,
        small_table,
        len(small.table()) // SECTOR,
        END,
        0,
    )
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x9i109i", *fields, table_at, *[FREE] * 108
    )
    path.write_bytes(header.ljust(SECTOR, b"\0") + b"".join(large.blocks) + large.table())
