"""Conversions."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from . import _native
from ._options import Path, to_json, to_text
from ._progress import Reporter


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a conversion made."""

    method: str
    bytes: int
    bits_per_weight: float
    """Of the packed layers, with their scales."""
    relative_error: float
    """Of the packed weights."""


def convert(
    source: Path,
    output: Path,
    *,
    bits: float | None = None,
    stages: int | None = None,
    method: Literal["phasequant", "fit", "exact"] | None = None,
    head: Literal["quantized", "dense"] | None = None,
    calibration: str | None = None,
    self_calibrate: bool = False,
    lora: Path | Sequence[Path] = (),
    threads: int | None = None,
    progress: bool | None = None,
) -> Summary:
    """Converts a checkpoint folder, a hub id, a GGUF file or `ollama:NAME` into a `.fairy` file, which appears whole or not at all.

    The keywords are the flags of `fairyfuse convert`, but `calibration` is the sample text itself. `progress` shows a bar or hides
    it; by default a terminal and a notebook get one.
    """
    calibration = to_text("calibration", calibration)
    settings = {
        "bits": bits, "stages": stages, "method": method, "head": head, "calibration": calibration, "self_calibrate": self_calibrate,
        "lora": adapters(lora), "threads": threads,
    }  # fmt: skip
    with Reporter(progress) as reporter:
        return Summary(**_native.convert(source, output, to_json(settings), reporter))


def adapters(lora: Path | Sequence[Path]) -> Sequence[Path]:
    return [lora] if isinstance(lora, str | os.PathLike) else lora
