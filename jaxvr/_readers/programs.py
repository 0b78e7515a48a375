"""Files that describe a model with constants and named rewards, in the place of a matrix."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from jaxvr._readers.contents import suffix_of
from jaxvr._readers.network_file import NetworkFile


class Program(Protocol):
    constants: dict[str, Any]  # those that may be set, each with its value or None

    def model(self, constants: Mapping[str, Any]) -> Any: ...

    def reward(self, model: Any, constants: Mapping[str, Any], label: str) -> Any: ...

    def rewards(self, model: Any, constants: Mapping[str, Any]) -> dict[str, Any]:
        """Those that the file itself names."""


def program_in(path: Path) -> Program | None:
    return NetworkFile(path) if suffix_of(path) == ".toml" else None
