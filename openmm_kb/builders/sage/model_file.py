"""The published AshGC model, read from the package openff-nagl-models without PyTorch.

The file is a zip archive of raw arrays and one pickle. It is opened only if it has the SHA-256 that Sage states, and
the pickle can build nothing but arrays and plain containers.
"""

import functools
import hashlib
import importlib.util
import io
import pickle
import struct
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from openmm_kb.builders.sage.table import rows
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats

_REMEDY = "run `pip install --force-reinstall openff-nagl-models`"


class Model(NamedTuple):
    """The network's weights and features, what it must not be used on, and the molecules that are tabulated instead."""

    weights: dict[str, Floats]
    features: list[dict[str, Any]]
    forbidden: list[str]
    tabulated: dict[str, tuple[str, tuple[float, ...]]]  # by InChI: a SMILES with numbered atoms, and their charges


class _Record(dict[str, Any]):
    """Stands in for each of the classes that the pickle names, and only keeps the state that it is given."""

    state: Any

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _tensor(storage: Floats, offset: int, shape: tuple[int, ...], *rest: Any) -> Floats:
    return storage[offset : offset + int(np.prod(shape))].reshape(shape)


_STAND_INS = {
    "collections.OrderedDict": _Record,
    "pytorch_lightning.utilities.parsing.AttributeDict": _Record,
    "openff.nagl.nn.activation.ActivationFunction": _Record,
    "openff.nagl.lookups.AtomPropertiesLookupTableEntry": _Record,
    "openff.nagl.lookups.PropertyProvenance": _Record,
    "torch.nn.modules.activation.ReLU": _Record,
    "torch.nn.modules.activation.Sigmoid": _Record,
    "torch.FloatStorage": _Record,
    "torch._utils._rebuild_tensor_v2": _tensor,
    "numpy.dtype": _Record,
    "numpy.core.multiarray.scalar": lambda _, data: struct.unpack("<d", data)[0],
    "_codecs.encode": lambda text, _: text.encode("latin1"),
    "__builtin__.set": len,  # the sets say only which fields were given
}


class _Reader(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._folder = archive, archive.namelist()[0].partition("/")[0]
        super().__init__(io.BytesIO(archive.read(f"{self._folder}/data.pkl")))

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in _STAND_INS:
            raise pickle.UnpicklingError(f"{module}.{name} has no place in the charge model")
        return _STAND_INS[f"{module}.{name}"]

    def persistent_load(self, key: Any) -> Floats:
        return np.frombuffer(self._archive.read(f"{self._folder}/data/{key[2]}"), "<f4").astype(float)


def _installed(name: str) -> Path:
    """The package is found but not imported: its own functions would download a file that is missing."""
    try:
        spec = importlib.util.find_spec("openff.nagl_models")
    except ModuleNotFoundError:
        spec = None
    if spec is not None and spec.origin is not None:
        for path in Path(spec.origin).parent.rglob(name):
            return path
    raise InputError(f"Sage's charges need the file {name} of the package openff-nagl-models; {_REMEDY}")


def read_model(path: Path, sha256: str) -> Model:
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != sha256:
        raise InputError(f"{path} is not the charge model that Sage names: its SHA-256 differs; {_REMEDY}")
    content = _Reader(zipfile.ZipFile(io.BytesIO(data))).load()
    settings = content["hyperparameters"]
    tabulated = {}
    for entry in settings["lookup_tables"]["am1bcc_charges"]["properties"].values():
        fields = entry.state["__dict__"]
        tabulated[fields["inchi"]] = fields["mapped_smiles"], fields["property_value"]
    forbidden = settings["chemical_domain"]["forbidden_patterns"]
    return Model(dict(content["state_dict"]), settings["config"]["atom_features"], forbidden, tabulated)


@functools.cache
def model() -> Model:
    (row,) = rows("network")
    return read_model(_installed(row.label), row.pattern)
