"""Loads the extension that suits this CPU. Its functions trust their arguments: callers check them."""

import importlib
import os
from typing import TYPE_CHECKING


def _pick_isa() -> str:
    supported = importlib.import_module("mfrl._core._cpu").runs_x86_64_v3
    choices = ["x86-64-v3", "baseline"] if supported else ["baseline"]
    wanted = os.environ.get("MFRL_ISA", "").strip().lower() or choices[0]
    if wanted not in choices:
        raise ValueError(f"MFRL_ISA is {wanted!r}, but this CPU runs only {' or '.join(choices)}; unset it")
    return wanted


ISA = _pick_isa()

if TYPE_CHECKING:
    from mfrl._core import _baseline as native
else:
    native = importlib.import_module(f"mfrl._core._{ISA.replace('-', '_')}")

__all__ = ["ISA", "native"]
