"""Fingerprints of settings and pixels, by which a job knows its own earlier work."""

import hashlib
import json
from typing import Any

import numpy as np

from ..support.arrays import AnyArray


def digest(*values: Any) -> str:
    """Return a fingerprint of JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def pixel_digest(block: AnyArray) -> str:
    """Return a fingerprint of an array's values."""
    return hashlib.sha256(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data).hexdigest()
