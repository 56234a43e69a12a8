"""What the command prints: a summary on stdout, and single lines on stderr."""

import json
import logging
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

import tfgd

EXIT_FAILED = 1
EXIT_INTERRUPTED = 130

_OPTION = re.compile(
    r"(?<![^\s(])(rank|psd|method|step|tol|max_iter|loss|lam|denoise|transform|axis|order)="
    r"""(?:True|(?!None|False)["']?([\w+-]+(?:\.\d[\de+-]*)?)["']?)(?=[.,;:)]?(?:\s|$))"""
)
_PHRASES = {
    "mark those entries as gaps": "name it with --missing",
    "pass np.fft.fftshift(kernel)": "save the kernel after an fftshift",
    "raise max_iter": "raise --max-iter",
    ", or go on with init=result": "",
}


def _as_flag(option: re.Match[str]) -> str:
    return f"--{option[1].replace('_', '-')} {option[2] or ''}".rstrip()


def _one_line(message: str) -> str:
    """The library's message on one line, with its keyword arguments spelled as flags."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _OPTION.sub(_as_flag, " ".join(message.split()))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass
class Console:
    as_json: bool
    warned: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        line = _one_line(message)
        if line not in self.warned:
            self.warned.append(line)
            tqdm.write(f"tfgd: warning: {line}", file=sys.stderr)

    def fail(self, message: str) -> None:
        line = _one_line(message)
        print(f"tfgd: error: {line}", file=sys.stderr)
        if self.as_json:
            print(json.dumps({"error": line, "warnings": self.warned}, indent=2))

    def report(self, summary: dict[str, Any], lines: list[str]) -> None:
        if self.as_json:
            print(json.dumps(_finite({**summary, "warnings": self.warned}), indent=2))
        else:
            # A file's name need not fit the terminal's encoding.
            encoding = sys.stdout.encoding or "utf-8"
            print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        # The file libraries log what they then raise, and logging would print it a second time.
        silence = logging.NullHandler()
        logging.getLogger().addHandler(silence)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", tfgd.RecoveryWarning)
                warnings.filterwarnings("always", category=UserWarning, module="tfgd")
                warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
                yield
        finally:
            logging.getLogger().removeHandler(silence)
