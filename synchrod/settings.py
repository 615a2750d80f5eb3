"""Reading a TOML settings file into a model, with errors that fit on one line."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from c37118.net.address import parse_address
from synchrod.errors import UsageError
from synchrod.settings_limits import absurd_values, check_text, read_bounded
from synchrod.text import nearest, unicode_encoding

MAX_FILE_SIZE = 4 << 20
_ERRORS_SHOWN = 3


class Section(BaseModel):
    """A table of a settings file. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        for key, value in table.items():
            check_key(key, cls.model_fields)
            annotation = cls.model_fields[key].annotation
            if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
                context = {"key": key, "value": str(value).lower()}
                raise PydanticCustomError("key", "{value} makes no sense here", context)
        return table


def check_key(key: str, known: Collection[str]) -> None:
    """In a validator: refuse a key that is not known, and name the nearest that is."""
    if key not in known:
        # The search for the nearest key is slow, so it is left to the few errors that are shown.
        raise PydanticCustomError("key", "unknown key", {"key": key, "known": known})


def _fold_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    settings_path: Path = (info.context or {}).get("path", Path())
    return settings_path.parent / os.path.expanduser(path)


def _number_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


AnyCase = BeforeValidator(_fold_case)
Text = Annotated[str, BeforeValidator(_number_as_text)]
LocalPath = Annotated[Path, AfterValidator(_beside_settings)]
StreamId = Annotated[int, Field(ge=1, le=65534)]
Rate = Annotated[int, Field(ge=1, le=240)]


def http_address(default_port: int) -> AfterValidator:
    """Return a validator that completes an address such as "9420" to its host and port."""
    return AfterValidator(lambda text: str(parse_address(text, "http", default_port)))


_S = TypeVar("_S", bound=Section)


def load_settings(path: Path, model: type[_S]) -> _S:
    """Read a settings file, or raise UsageError with the file, the key and the cause."""
    document = _read_document(path)
    try:
        return model.model_validate(document, context={"path": path})
    except ValidationError as error:
        faults = [_describe(fault, document) for fault in error.errors()[:_ERRORS_SHOWN]]
        if error.error_count() > _ERRORS_SHOWN:
            faults.append(f"and {error.error_count() - _ERRORS_SHOWN} more")
        raise UsageError(f"{path}: {' | '.join(faults)}") from None
    except OSError as error:
        raise UsageError(f"{path}: {error.filename!s:.200}: {error.strerror}") from None
    except (ArithmeticError, MemoryError):
        raise UsageError(f"{path}: a number is too large or too small to work with") from None


def _read_document(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        check_text(text)
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = _toml_hint(text, error)
        raise UsageError(f"{path}: not valid TOML: {error}{hint}") from None
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None
    for location, fault in absurd_values(document, path.parent):
        place = _place(list(location), document) if location else "the file"
        raise UsageError(f"{path}: {place}: {fault}")
    return document


def _toml_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if "\\" in line:
        return "; write a backslash twice, or use single quotes"
    if re.search(r"=\s*+-?\d+,\d", line):
        return "; the decimal mark is a point"
    return ""


def _read_text(path: Path) -> str:
    try:
        raw = read_bounded(path, MAX_FILE_SIZE + 1)
    except ValueError as error:
        raise UsageError(f"{path}: {error}") from None
    except FileNotFoundError as error:
        advice = "the command example prints settings to start from"
        raise UsageError(f"{path}: {error.strerror}; {advice}") from None
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_SIZE:
        raise UsageError(f"{path}: a settings file may have at most {MAX_FILE_SIZE >> 20} MiB")
    text = raw.decode(unicode_encoding(raw) or "utf-8", "replace").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")  # pasted text has no-break spaces
    if not text.strip():
        raise UsageError(f"{path}: the file is empty")
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0]
        # A code page does no harm in a comment, but in a value it would have to be guessed.
        if "\ufffd" in content or ("\ufffd" in line and (content.count('"') % 2 or content.count("'") % 2)):
            raise UsageError(f"{path}: line {number} is not UTF-8; save the file with that encoding")
        if content.partition("=")[2].strip().startswith(("\u201c", "\u201e", "\u2018")):
            raise UsageError(f'{path}: line {number} has curly quotes; use straight ones (")')
    return text


def _describe(fault: ErrorDetails, document: Any) -> str:
    context = fault.get("ctx", {})
    location = list(fault["loc"])
    if fault["type"] == "key":
        location.append(context["key"])
    text = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if fault["type"] == "key" and "known" in context:
        text += f'; the nearest valid one is "{nearest(context["key"], context["known"])}"'
    elif fault["type"] == "missing":
        text = "is missing"
    elif fault["type"] in ("tuple_type", "list_type") and isinstance(fault["input"], dict):
        text = f"write [[{'.'.join(map(str, location))}]] with double brackets"
    elif fault["type"] == "model_type":
        text = f"should be one table, written [{'.'.join(map(str, location))}]"
    elif fault["type"] in ("too_short", "string_too_short") and not fault["input"]:
        text = "must not be empty"
    elif fault["type"] in ("too_long", "string_too_long"):
        units = "characters" if isinstance(fault["input"], str) else "entries"
        text = f"may have at most {context['max_length']} {units}"
    elif fault["type"] not in ("key", "value_error"):
        text = f"{text.replace('valid tuple', 'list')}, not {fault['input']!r:.60}"
    return f"{_place(location, document)}: {text}" if location else text


def _place(location: list[Any], document: Any) -> str:
    """Return a place in the file as users know it, such as `[pmu] rate` or `[[input]] no. 2, id`."""
    table, keys = location[0], [key for key in location[1:] if key != "[key]"]
    if keys and isinstance(keys[0], int):
        words = [f"[[{table}]] no. {keys.pop(0) + 1}{',' if keys else ''}"]
    else:
        words = [f"[{table}]" if keys or isinstance(document.get(table), dict) else str(table)]
    return " ".join([*words, *(f"no. {key + 1}" if isinstance(key, int) else str(key) for key in keys)])
