"""TOML as editors and shells save it."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relayopt.cell.scenario import Scenario
from relayopt.support.errors import RelayoptError, warn

FilePath = str | os.PathLike[str]
FORMAT_VERSION = 1
LARGEST_BYTES = 2**24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_LOOK_ALIKES = str.maketrans("\u201c\u201d\u00a0\u2212", '"" -')


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise RelayoptError(f"expected the path of a file, got {type(path).__name__}")
    return Path(path).expanduser()


def check_format(path: FilePath, version: Any, newest: int) -> None:
    if version not in range(1, newest + 1):
        raise RelayoptError(
            f"{path} has the format version {version}, but this relayopt reads up to {newest}; "
            "upgrade relayopt"
        )


def _decode(data: bytes) -> str:
    """Bytes of an unknown code page become lone surrogates, which only comments may hold."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if text != text.translate(_LOOK_ALIKES):
            return _parse(text.translate(_LOOK_ALIKES))
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        line = _UNDECODED.sub("?", line.strip())
        hint = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "; a comma may mark decimals or thousands, so write 0.5 or 1000"
        elif re.search(r"=[^\"'#]*[A-Za-z][^\"']*$", line.partition("#")[0]):
            hint = '; text and numbers with a unit need quotes, as in "10 W"'
        elif "\\" in line:
            hint = "; write a Windows path in single quotes, or with forward slashes"
        raise ValueError(f"{error}: {line[:80]!r}{hint}") from None


def _require_decoded(value: Any, key: str) -> None:
    if isinstance(value, dict):
        for name, inner in value.items():
            _require_decoded([name, inner], _UNDECODED.sub("?", name))
    elif isinstance(value, list):
        for inner in value:
            _require_decoded(inner, key)
    elif isinstance(value, str) and _UNDECODED.search(value):
        raise ValueError(f"{key} holds text in an unknown code page; save the file as UTF-8")


def lower_keys(table: Any, what: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise RelayoptError(f"{what} must be a table of keys and values, got {table!r}")
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = str(key).strip().lower()
        if name in lowered:
            raise RelayoptError(f"{what} has the key {name!r} twice, in different letter case")
        lowered[name] = value
    return lowered


def read_toml(path: FilePath) -> dict[str, Any]:
    """The file's table, with lower-case top-level keys."""
    try:
        with as_path(path).open("rb") as file:
            data = file.read(LARGEST_BYTES + 1)
        text = _decode(data)
        if len(data) > LARGEST_BYTES or "\0" in text:
            raise ValueError("it is not a TOML text file")
        table = _parse(text)
        _require_decoded(table, "")
    except OSError as error:
        raise RelayoptError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise RelayoptError(f"cannot read {path}: {error}") from None
    if not text.strip():
        warn(f"{path} is empty, so every key takes its default")
    table = lower_keys(table, str(path))
    check_format(path, table.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    return table


def scenario_fields(path: FilePath) -> dict[str, Any]:
    """The keys of a scenario file, which may stand under a [scenario] heading."""
    table = read_toml(path)
    if table.keys() & {"methods", "sweep", "samples"}:
        raise RelayoptError(f"{path} is a study, not a scenario; run it with `relayopt sweep`")
    inner = lower_keys(table.pop("scenario", {}), "[scenario]")
    for key in inner.keys() & table.keys():
        raise RelayoptError(f"{path} sets {key} both under [scenario] and above it")
    return table | inner


def load_scenario(path: FilePath) -> Scenario:
    """Read a scenario from a TOML file.

    Parameters
    ----------
    path : path
        Its keys are the fields of `Scenario`, at the top or under ``[scenario]``.

    Returns
    -------
    Scenario
    """
    return Scenario(**scenario_fields(path))
