"""The file of a saved fit: a group for ArviZ, and a JSON document with the arrays that it cites."""

import io
import json
import os
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._atomic import atomic_path
from jaxsur._version import __version__
from jaxsur.errors import DataError, JaxsurError, ResourceError, SpecificationError
from jaxsur.results.storage.codec import Decoder, Encoder

FORMAT = 1
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LEAST_COMPRESSED = 4096  # bytes
_MOST_INFLATION = 1100  # deflate cannot do better

Path = str | os.PathLike[str]


class Posterior(NamedTuple):
    """Equally weighted draws, for ArviZ."""

    values: Mapping[str, np.ndarray]  # with the draws on the first axis
    chosen: np.ndarray | None  # the draws to take, if not all in order
    chains: int
    axes: Mapping[str, Mapping[str, Sequence[object]]]  # by array
    attributes: Mapping[str, str]


def write(path: Path, posterior: Posterior, document: Mapping[str, Any]) -> None:
    import h5netcdf

    with atomic_path(_checked(path)) as partial, io.FileIO(partial, "r+") as disk:
        output = _Output(disk)
        with h5netcdf.File(output, "w") as file:
            file.attrs["jaxsur_format"] = np.int32(FORMAT)
            file.attrs["jaxsur_version"] = np.bytes_(__version__)
            writer = _Writer(file)
            writer.posterior(posterior)
            text = json.dumps(Encoder(writer.store)(document), allow_nan=False).encode()
            stored = writer.store(np.frombuffer(text, np.uint8), "document")
            file.attrs["jaxsur_crc32"] = np.int64(stored["crc32"])
        if output.failure is not None:
            raise OSError(output.failure.errno, output.failure.strerror, os.fspath(path))


def _checked(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"Give the path of a file, not a {type(path).__name__}.")
    return os.path.expanduser(path)


class _Output:
    """Keeps a failure, such as a full disk, from HDF5, which could not then close the file.

    HDF5 reads back what it wrote, so after a failure the file is finished in memory.
    """

    def __init__(self, disk: io.FileIO) -> None:
        self._file: Any = disk
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        getattr(self._file, name)  # so that a name which files lack is an AttributeError
        return lambda *arguments: getattr(self._file, name)(*arguments)

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while len(rest):
            rest = rest[self._attempt("write", rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        return self._attempt("truncate", size)

    def _attempt(self, name: str, argument: Any) -> int:
        try:
            return int(getattr(self._file, name)(argument))
        except OSError as error:
            position = self._file.tell()
            self._file.seek(0)
            self._file, self.failure = io.BytesIO(self._file.read()), error
            self._file.seek(position)
            return int(getattr(self._file, name)(argument))


class _Writer:
    def __init__(self, file: Any) -> None:
        self._posterior, self._own = file.create_group("posterior"), file.create_group("jaxsur")
        # By identity, so that an array is written once. Holding it keeps its id from reuse.
        self._stored: dict[int, tuple[np.ndarray, dict[str, Any]]] = {}

    def posterior(self, posterior: Posterior) -> None:
        group, chains = self._posterior, posterior.chains
        for name, text in posterior.attributes.items():
            group.attrs[name] = _storable(text)
        for key, value in posterior.values.items():
            length, labels = len(value) // chains, posterior.axes.get(key, {})
            axes: dict[str, Any] = {"chain": range(chains), "draw": range(length), **labels}
            if not labels:
                axes |= {f"{key}_dim_{i}": range(size) for i, size in enumerate(value.shape[1:])}
            for name in axes:
                if name not in group.dimensions:
                    _coordinate(group, name, axes[name])
            draws = (
                value[: chains * length] if posterior.chosen is None else value[posterior.chosen]
            )
            stored = _variable(group, key, [*axes], draws.reshape(chains, length, *value.shape[1:]))
            if posterior.chosen is None and len(draws) == len(value):
                self._stored[id(value)] = value, stored

    def store(self, array: np.ndarray, name: str | None = None) -> dict[str, Any]:
        if id(array) not in self._stored:
            group, axes = self._own, [f"axis{i}_{size}" for i, size in enumerate(array.shape)]
            for axis, size in zip(axes, array.shape, strict=True):
                if axis not in group.dimensions:
                    group.dimensions[axis] = size
            name = name or f"array{len(group.variables)}"
            self._stored[id(array)] = array, _variable(group, name, axes, array)
        return self._stored[id(array)][1]


def _variable(group: Any, name: str, axes: list[str], array: np.ndarray) -> dict[str, Any]:
    # netCDF has neither booleans nor half precision.
    dtype = {"bool": "int8", "float16": "float32"}.get(array.dtype.name, array.dtype.name)
    data = np.ascontiguousarray(array, np.dtype(dtype).newbyteorder("<"))
    sparse = data.nbytes >= _LEAST_COMPRESSED and 2 * np.count_nonzero(data) < data.size
    options = {"compression": "gzip", "compression_opts": 1} if sparse else {}
    variable = group.create_variable(name, axes, data.dtype, data if data.size else None, **options)
    if array.dtype == bool:
        variable.attrs["dtype"] = "bool"  # by which xarray restores it
    return {"variable": variable.name, "crc32": zlib.crc32(data.reshape(-1).data)}


def _coordinate(group: Any, name: str, labels: Sequence[object]) -> None:
    import h5py

    group.dimensions[name] = len(labels)
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        _variable(group, name, [name], index.tz_localize(None).as_unit("us").asi8)
        group[name].attrs["units"] = "microseconds since 1970-01-01"
        group[name].attrs["calendar"] = "proleptic_gregorian"
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        _variable(group, name, [name], index.to_numpy())
    elif len(labels):
        texts = np.array([_storable(str(label)) for label in labels], object)
        group.create_variable(name, [name], h5py.string_dtype(), texts)


def _storable(text: str) -> str:
    """HDF5 takes no NUL and no lone surrogate. The document has the exact text."""
    return text.encode(errors="backslashreplace").decode().replace("\0", r"\x00")


def read(path: Path) -> dict[str, Any]:
    """The document, with its arrays in place."""
    import h5py

    path = _checked(path)
    try:
        with open(path, "rb") as source:
            start, size = source.read(len(_SIGNATURE)), os.fstat(source.fileno()).st_size
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    if not _SIGNATURE.startswith(start):
        raise _foreign(path, "it is no netCDF-4 file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _document(file, path, size)
    except JaxsurError:
        raise
    except MemoryError:
        raise ResourceError(f"{path} does not fit in the memory that is free.") from None
    except Exception as error:  # HDF5's failures come as half a dozen types
        raise damaged(path, error) from error


def damaged(path: Path, cause: object) -> DataError:
    return DataError(
        f"{os.fspath(path)} is truncated or damaged ({str(cause)[:200]}). Copy it again, or fit "
        "the model and save it anew."
    )


def _foreign(path: Path, cause: str) -> DataError:
    return DataError(
        f"{path} is not a saved fit: {cause}. Give a file from fit.save or `jaxsur fit --out`."
    )


def _document(file: Any, path: Path, size: int) -> dict[str, Any]:
    if "jaxsur_format" not in file.attrs:
        raise _foreign(path, "another program wrote it")
    if (found := int(np.ravel(file.attrs["jaxsur_format"])[0])) > FORMAT:
        version = np.ravel(file.attrs.get("jaxsur_version", "?")).astype(str)[0]
        raise DataError(
            f"{path} has format {found}, from jaxsur {version[:40]}, but jaxsur {__version__} "
            f"reads formats up to {FORMAT}. Upgrade jaxsur."
        )
    fetched: dict[str, np.ndarray] = {}

    def fetch(stored: Mapping[str, Any]) -> np.ndarray:
        if (name := stored["variable"]) not in fetched:
            dataset = file[name]
            if dataset.file != file or dataset.external or dataset.is_virtual:
                raise damaged(path, f"{name} lies in another file")
            if dataset.dtype.kind not in "iuf" or dataset.nbytes > _MOST_INFLATION * size:
                raise damaged(path, f"{name} has the wrong type or size")
            fetched[name] = dataset[...]
            if zlib.crc32(fetched[name].reshape(-1).data) != stored["crc32"]:
                raise damaged(path, f"{name} fails its checksum")
        return fetched[name]

    checksum = np.ravel(file.attrs["jaxsur_crc32"])[0]
    text = fetch({"variable": "/jaxsur/document", "crc32": checksum}).tobytes()
    return dict(Decoder(fetch)(json.loads(text)))
