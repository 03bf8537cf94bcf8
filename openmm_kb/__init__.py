"""Aggregation, nucleation and surfaces of molecular solids, on top of OpenMM.

The public names are those of ``__init__.pyi``, and each loads on first use. The subpackages are private.
"""

import sys

import lazy_loader

from openmm_kb.core.moved import MovedModules

sys.meta_path.append(MovedModules())
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
