"""The individual-based model.

model     what a model is: frozen data, no Numba
numerics  compiled building blocks: random streams, samplers, formulas, competition fields
engines   one engine per life cycle, and the threads that run replicates
"""

import functools
import hashlib
from pathlib import Path


@functools.cache
def source_digest() -> str:
    """Changes with any edit to this package, and so names its compiled code and the layout of its memory."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]
