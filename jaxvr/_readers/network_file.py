"""A queueing network in a TOML file."""

import contextlib
import math
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxvr import distributions
from jaxvr._errors import ModelError, suggestion, whole
from jaxvr._models.schedule import Schedule
from jaxvr._networks.measures import PER_CUSTOMER, USUAL, Measure
from jaxvr._networks.network import Network
from jaxvr._networks.station import Station
from jaxvr._questions.base import Question
from jaxvr._questions.by_time import ByTime
from jaxvr._questions.derived import Ratio
from jaxvr._questions.histogram import Histogram
from jaxvr._questions.quantile import Quantile
from jaxvr._readers.calls import bounded_range, evaluate
from jaxvr._readers.text import naming, read_text

FORMAT = 1
_MOST_BYTES = 2**24
_TABLES = ("parameters", "stations", "arrivals", "routing", "population", "measures")
_OF_A_STATION = ("service", "servers", "capacity", "discipline", "patience", "when_full")
_WORDS = ("discipline", "when_full")
_NAMES: dict[str, Any] = {
    **{
        name: getattr(distributions, name)
        for name in distributions.__all__
        if name != "Distribution"
    },
    **{"Schedule": Schedule, "range": bounded_range, "inf": math.inf},
    **{"log": math.log, "exp": math.exp, "sqrt": math.sqrt},
}
_QUESTIONS = {each.__name__: each for each in (Quantile, Histogram, ByTime, Ratio)}


class NetworkFile:
    """`constants` are the file's parameters, with the values that it gives them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with naming(path):
            if path.is_file() and path.stat().st_size > _MOST_BYTES:
                raise ModelError(f"A network's file may have at most {_MOST_BYTES:,} bytes.")
            try:
                self.tables = tomllib.loads(read_text(path))
            except (tomllib.TOMLDecodeError, RecursionError) as error:
                raise ModelError(f"This is not valid TOML: {error}") from None
            if "models" in self.tables:
                raise ModelError("This is a study, not a network. Run it with jaxvr run.")
            if (version := whole("format", self.tables.pop("format", FORMAT), 1)) > FORMAT:
                raise ModelError(f"The network has format {version}. Upgrade jaxvr.")
            self.tables.pop("title", None)
            _check_keys("the file", self.tables, _TABLES)
            for name, table in self.tables.items():
                _need_a_table(name, table)
        self.constants = self.tables.get("parameters", {})

    def model(self, constants: Mapping[str, Any]) -> Network:
        with naming(self.path):
            names, tables = self._names(constants), self.tables
            stations = {}
            for name, given in tables.get("stations", {}).items():
                _check_keys(
                    f"stations.{name}", _need_a_table(f"stations.{name}", given), _OF_A_STATION
                )
                if "service" not in given:
                    raise ModelError(f'stations.{name} needs a service, such as "Exponential(2)".')
                with _inside(f"stations.{name}"):
                    own = {k: x if k in _WORDS else _worked_out(x, names) for k, x in given.items()}
                    stations[name] = Station(**own)
            parts = {}
            for table in ("arrivals", "routing", "population"):
                with _inside(table):
                    parts[table] = _keyed(_worked_out(tables.get(table, {}), names), stations)
            return Network(stations, **parts)

    def reward(self, network: Network, constants: Mapping[str, Any], label: str) -> Any:
        """One of the file's measures by its name, or a measure written out."""
        with naming(self.path), _inside(f"the measure {label!r}"):
            text = self.tables.get("measures", {}).get(label, label)
            methods = {what: getattr(network, what) for what in (*USUAL, *PER_CUSTOMER)}
            # A bare word may be a station's name without its quotes.
            places = {name: name for name in (*network.layout.names, *network.layout.classes)}
            found = _worked_out(text, places | self._names(constants) | _QUESTIONS | methods)
            found = found() if found in methods.values() else found
            if not isinstance(found, Measure | Question):
                raise ModelError("It must be a measure such as wait('desk').")
            return found

    def rewards(self, network: Network, constants: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: self.reward(network, constants, name) for name in self.tables.get("measures", {})
        }

    def _names(self, constants: Mapping[str, Any]) -> dict[str, Any]:
        _check_keys("the parameters that were given", constants, tuple(self.constants))
        names = dict(_NAMES)
        for name, value in (self.constants | dict(constants)).items():
            with _inside(f"parameters.{name}"):
                names[name] = _worked_out(value, names)
        return names


@contextlib.contextmanager
def _inside(where: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"In {where}: {error}") from None


def _need_a_table(where: str, given: Any) -> dict:
    if not isinstance(given, dict):
        raise ModelError(f"{where} must be a table, as in [{where}].")
    return given


def _check_keys(where: str, table: Mapping, known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"In {where}, {key!r} is not known.{suggestion(key, known)}")


def _worked_out(given: Any, names: dict[str, Any]) -> Any:
    if isinstance(given, dict):
        return {key: _worked_out(value, names) for key, value in given.items()}
    return evaluate(given, names) if isinstance(given, str) else given


def _keyed(table: Any, stations: dict) -> Any:
    """With `"desk/gold"` as `("desk", "gold")`."""
    if not isinstance(table, dict):
        return table

    def key(text: str) -> Any:
        return text if text in stations or "/" not in text else tuple(text.rsplit("/", 1))

    return {key(text): _keyed(value, stations) for text, value in table.items()}
