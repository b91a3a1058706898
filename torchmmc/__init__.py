"""Monte Carlo simulation of Hermitian matrix models.

The names in `__init__.pyi` are the public interface. Submodules are internal.
"""

import lazy_loader

from torchmmc.imports import without_collections
from torchmmc.version import __version__ as __version__

# Each is imported on first use, so that `--help` and `load` do not wait for torch.
_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = without_collections()(_imported)
