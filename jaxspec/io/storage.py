"""The container of a saved model: an uncompressed .npz archive with a JSON header."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from jaxspec.io.writing import replacing

FORMAT = "jaxspec-model"
VERSION = 4


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    header = {"format": FORMAT, "version": VERSION, **header, "arrays": sorted(arrays)}
    arrays = {name: np.asarray(x) for name, x in arrays.items()}
    with replacing(path) as stream:
        np.savez(stream, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def damaged(path: str | os.PathLike, cause: object) -> ValueError:
    return ValueError(f"{os.fspath(path)} is damaged, or is not a jaxspec model: {cause}")


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # reaching the end is also what checks the CRC
            raise ValueError(f"{name} has the wrong length")
    return array


def read(path: str | os.PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as stream:
        try:
            archive = zipfile.ZipFile(stream)
            header = json.loads(str(_member(archive, "header")))
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header names another format")
            if header["version"] <= VERSION:
                return header, {name: _member(archive, name) for name in header["arrays"]}
        except Exception as error:  # a flipped byte can raise almost anything in the parsers
            raise damaged(path, error) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {header['version']}, which is newer than this "
        f"jaxspec reads (version {VERSION}); upgrade jaxspec"
    )
