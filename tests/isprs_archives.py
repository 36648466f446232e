"""Small synthetic archives with the names and the faults of the real ISPRS downloads."""

import io
import struct
import zipfile
import zlib
from dataclasses import astuple

import numpy as np
from affine import Affine
from PIL import Image
from rasterio.io import MemoryFile

from rsseg_tf.datasets.synthetic import Town, generate_town

POTSDAM_TRAIN = "2_10 2_11 2_12 3_10 3_11 3_12 4_10 4_11 4_12 5_10 5_11 5_12 6_7 6_8 6_9 6_10 6_11 6_12 7_7 7_8 7_9 7_10 7_11 7_12"  # noqa: E501
POTSDAM_TEST = "2_13 2_14 3_13 3_14 4_13 4_14 4_15 5_13 5_14 5_15 6_13 6_14 6_15 7_13"
VAIHINGEN_TRAIN = "1 3 5 7 11 13 15 17 21 23 26 28 30 32 34 37"
VAIHINGEN_TEST = "2 4 6 8 10 12 14 16 20 22 24 27 29 31 33 35 38"
COLOURS = np.array(
    [(255, 255, 255), (0, 0, 255), (0, 255, 255), (0, 255, 0), (255, 255, 0), (255, 0, 0)], "uint8"
)


def town_of(tile, shape=(64, 64)):
    town = generate_town(zlib.crc32(tile.encode()), shape)
    town.labels[:4, :24] = np.repeat(np.arange(6), 4)  # every class in every tile
    return town


def vaihingen_shape(tile):
    return 64 + int(tile) % 5, 64 + int(tile) % 3


def tiff(data, **profile):
    data = data.reshape(-1, *data.shape[-2:])
    size = {"count": len(data), "height": data.shape[1], "width": data.shape[2]}
    with MemoryFile() as file:
        with file.open(driver="GTiff", dtype=data.dtype, **size, **profile) as raster:
            raster.write(data)
        return file.read()


def jpeg(levels):
    sink = io.BytesIO()
    Image.fromarray(np.clip(levels, 0, 255).astype("uint8")).save(sink, "jpeg", quality=98)
    return sink.getvalue()


def painted(labels, eroded=False):
    colours = np.moveaxis(COLOURS[labels], -1, 0).copy()
    if eroded:
        colours[:, :, 1:][:, labels[:, 1:] != labels[:, :-1]] = 0
    return colours


def zipped(members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


def rar(members):
    """Store the members, uncompressed, in the RAR 4 format."""

    def block(kind, flags, body):
        header = struct.pack("<BHH", kind, flags, 7 + len(body)) + body
        return struct.pack("<H", zlib.crc32(header) & 0xFFFF) + header

    parts = [b"Rar!\x1a\x07\x00", block(0x73, 0, bytes(6))]
    for name, data in members.items():
        fields = (
            len(data),
            len(data),
            3,
            zlib.crc32(data),
            0x50210000,
            20,
            0x30,
            len(name),
            0o100644,
        )
        parts += [block(0x74, 0x8000, struct.pack("<IIBIIBBHI", *fields) + name.encode()), data]
    return b"".join(parts)


def repeated_town(tile, side, piece=1000):
    """Return a square town; a large one repeats a piece, as drawing it would take minutes."""
    town = town_of(tile, (min(side, piece),) * 2)
    times = (-(-side // piece),) * 2
    return Town(*(np.tile(x, times)[..., :side, :side] for x in astuple(town)))


def potsdam_archives(tiles=f"{POTSDAM_TRAIN} {POTSDAM_TEST}", side=64):
    """Return {archive name: {member name: content}}."""
    names = "1_DSM.rar 1_DSM_normalisation.zip 2_Ortho_RGB.zip 3_Ortho_IRRG.zip 4_Ortho_RGBIR.zip"
    names += " 5_Labels_all.zip 5_Labels_all_noBoundary.zip 5_Labels_for_participants.zip"
    archives = {name: {} for name in names.split()}
    dsms, ndsms, rgbs, irrgs, rgbirs, labels, eroded, participants = archives.values()
    for number, tile in enumerate(tiles.split()):
        town, top = repeated_town(tile, side), f"top_potsdam_{tile}"
        low = "dsm_potsdam_{:02d}_{:02d}".format(*map(int, tile.split("_")))
        west = 367_000 + 300 * number
        place = {"crs": "EPSG:32633", "transform": Affine(0.05, 0, west, 0, -0.05, 5_808_000)}
        nir, red, green = town.image
        nir[10:14, 10:14] = 0  # data, though the band is tagged alpha
        width = side - (tile == "3_13")
        dsms[f"1_DSM/{low}.tif"] = tiff(town.dsm[:, :width], **place)
        for kind in ("lastools", "ownapproach"):
            content = (
                b""
                if kind == "ownapproach" and number % 3 == 0
                else jpeg(town.ndsm[:, :width] * 10)
            )
            ndsms[f"1_DSM_normalisation/{low}_normalized_{kind}.jpg"] = content
        rgbs[f"2_Ortho_RGB/2_Ortho_RGB/{top}_RGB.tif"] = tiff(
            np.stack([red, green, green // 2]), crs=place["crs"]
        )
        world = f"0.05\n0\n0\n-0.05\n{west + 0.025}\n{5_808_000 - 0.025}\n"
        rgbs[f"2_Ortho_RGB/2_Ortho_RGB/{top}_RGB.tfw"] = world.encode()
        irrgs[f"3_Ortho_IRRG/{top}_IRRG.tif"] = tiff(town.image, **place)
        four = np.stack([red, green, green // 2, nir])
        rgbirs[f"4_Ortho_RGBIR/{top}_RGBIR.tif"] = tiff(
            four, photometric="RGB", alpha="YES", **place
        )
        colours = painted(town.labels)
        if tile == "6_7":
            colours[0, town.labels == 4] = 252
        if tile in POTSDAM_TRAIN.split():
            participants[f"5_Labels_for_participants/{top}_label.tif"] = tiff(colours)
        labels[f"{top}_label.tif"] = tiff(np.clip(colours, 9, 221) if tile == "4_12" else colours)
        eroded[f"{top}_label_noBoundary.tif"] = tiff(painted(town.labels, eroded=True))
    return archives


def vaihingen_archives():
    main, complete, eroded = {}, {}, {}
    for tile in f"{VAIHINGEN_TRAIN} {VAIHINGEN_TEST} 9".split():
        town, name = town_of(tile, vaihingen_shape(tile)), f"top_mosaic_09cm_area{tile}"
        eroded[f"{name}_noBoundary.tif"] = tiff(painted(town.labels, eroded=True))
        if tile == "9":
            continue
        complete[f"{name}.tif"] = tiff(painted(town.labels))
        main[f"top/{name}.tif"] = tiff(town.image)
        main[f"dsm/dsm_09cm_matching_area{tile}.tif"] = tiff(town.dsm + 230)
        if tile in VAIHINGEN_TRAIN.split():
            main[f"gts_for_participants/{name}.tif"] = complete[f"{name}.tif"]
    stem = "ISPRS_semantic_labeling_Vaihingen"
    return {
        f"{stem}.zip": main,
        f"{stem}_ground_truth_COMPLETE.zip": complete,
        f"{stem}_ground_truth_eroded_COMPLETE.zip": eroded,
    }


def write_download(path, archives):
    """Write the archives inside one outer archive, as ISPRS hands them out."""
    packed = {
        f"{path.stem}/{name}": (rar if name.endswith(".rar") else zipped)(members)
        for name, members in archives.items()
    }
    path.write_bytes(zipped(packed))
    return path
