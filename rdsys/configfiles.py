"""The ``--config`` files that the backend and the distributors share, and how they merge."""

from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import inspect
from twisted.logger import Logger

from daemonkit import options
from daemonkit.errors import UserError, quoted
from daemonkit.textfile import FileError, read_json, trim

_SECTIONS = ("backend", "distributors", "updaters")
_ANY_CASE = {"any_case": True}
# A name that a file may write in any case, and that is read in lower case.
Name = Annotated[str, msgspec.Meta(extra=_ANY_CASE)]

_log = Logger()
_Section = TypeVar("_Section")


class ConfigOptions(options.DaemonOptions):
    """Collects each ``--config`` in ``self["config"]``."""

    def __init__(self) -> None:
        super().__init__()
        self["config"] = []

    def opt_config(self, name: str) -> None:
        """A JSON config file, as the Go rdsys takes it. Repeat it to merge later files over earlier ones."""
        try:
            self["config"].append(options.path(name))
        except ValueError as error:
            raise UserError(f"--config: {error}") from None

    def postOptions(self) -> None:
        super().postOptions()
        if not self["config"]:
            raise UserError("--config FILE is required")


def log_warning(message: str) -> None:
    _log.warn("{message}", message=message)


class ConfigFiles:
    """Objects merge key by key, any other value replaces, and null changes nothing. Raises UserError."""

    def __init__(self, paths: Sequence[Path], warn: Callable[[str], object] = log_warning) -> None:
        self.warn = warn
        self._files = [(path, read_json(path)) for path in paths]
        for path, document in self._files:
            if not isinstance(document, dict):
                raise FileError(path, "the config must be a JSON object")
            for key in document:
                if _plain(key) not in _SECTIONS:
                    warn(f"{path}: ignoring the unknown key {quoted(key)}")

    def section(self, name: str, shape: type[_Section]) -> _Section:
        """The part at a dotted ``name``, as a msgspec Struct. A key that it lacks gets a warning."""
        info = inspect.type_info(shape)
        layers = [(path, self._tidy(part, info, path, name)) for path, part in self._parts(name)]
        merged: Any = reduce(_merge, (layer for _, layer in layers), {})
        try:
            return msgspec.convert(merged, shape, strict=False)
        except msgspec.ValidationError as error:
            blamed = [path for path, layer in layers if _fault(layer, shape) == str(error)]
            cause, _, place = str(error).partition(" - at ")
            key = name + place.strip("`").removeprefix("$")
            raise FileError(blamed[-1] if blamed else self.names, f"{key}: {cause}") from None

    def keys(self, name: str) -> set[str]:
        return {_plain(key) for _, part in self._parts(name) if isinstance(part, dict) for key in part}

    @property
    def names(self) -> str:
        return ", ".join(str(path) for path, _ in self._files)

    def _parts(self, name: str) -> list[tuple[Path, Any]]:
        parts = self._files
        for step in name.split("."):
            parts = [
                (path, value)
                for path, parent in parts
                if isinstance(parent, dict)
                for key, value in parent.items()
                if _plain(key) == step and value is not None
            ]
        return parts

    def _tidy(self, value: Any, info: inspect.Type, path: Path, name: str) -> Any:
        """``value`` without nulls, unknown keys and stray spaces. As in Go, a key's case is free."""
        if isinstance(value, str):
            is_keyword = isinstance(info, inspect.LiteralType) or getattr(info, "extra", None) == _ANY_CASE
            return _plain(value) if is_keyword else trim(value)
        for shape in info.types if isinstance(info, inspect.UnionType) else [info]:
            if isinstance(value, list) and isinstance(shape, inspect.CollectionType):
                return [self._tidy(item, shape.item_type, path, name) for item in value]
            if isinstance(value, dict) and isinstance(shape, inspect.DictType):
                return {
                    self._tidy(key, shape.key_type, path, name): self._tidy(
                        item, shape.value_type, path, f"{name}.{key}"
                    )
                    for key, item in value.items()
                    if item is not None
                }
            if isinstance(value, dict) and isinstance(shape, inspect.StructType):
                return self._tidy_fields(value, shape, path, name)
        return value

    def _tidy_fields(self, value: dict[str, Any], shape: inspect.StructType, path: Path, name: str) -> Any:
        fields = {field.encode_name: field.type for field in shape.fields}
        tidied = {}
        for written, item in value.items():
            key = _plain(written)
            if key not in fields:
                self.warn(f"{path}: ignoring the unknown key {quoted(f'{name}.{written}', 120)}")
            elif item is not None:
                tidied[key] = self._tidy(item, fields[key], path, f"{name}.{key}")
        return tidied


def _plain(key: str) -> str:
    return trim(key).lower()


def _merge(earlier: Any, later: Any) -> Any:
    if isinstance(earlier, dict) and isinstance(later, dict):
        return earlier | {key: _merge(earlier.get(key), value) for key, value in later.items()}
    return later


def _fault(layer: Any, shape: type[Any]) -> str | None:
    try:
        msgspec.convert(layer, shape, strict=False)
    except msgspec.ValidationError as error:
        return str(error)
    return None
