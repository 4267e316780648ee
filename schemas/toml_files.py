"""Reading a rig or site file as editors save it, and explaining its mistakes with their lines.

A value that is refused is never shown, since it may be a password.
"""

import logging
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)
from pydantic_core import ErrorDetails

from schemas.errors import InputError
from schemas.files import detect_encoding

Key = tuple[str | int, ...]
"""The way from the top of a file to a value. Positions in lists count from 0 here, and are shown counting from 1."""

MAX_FILE_BYTES = 1_000_000
CODE_PAGES = ("cp1252", "latin-1")

_HEADER = re.compile(r"\s*(\[\[?)\s*([\w.-]+)\s*\]")
_ASSIGNMENT = re.compile(r"\s*([\w.-]+)\s*=")
_SYNTAX = "text goes between straight quotes, a path uses / and not \\, and a number is written like -0.5, with no unit"

log = logging.getLogger(__name__)

MOST_SHOWN = 100

_KEY_PREFIX = re.compile(r"([a-z_0-9]+(?:\[\d+\]|\.[a-z_0-9]+)*): (.*)")
_WANTED = {
    "model_type": "one table, under a heading in single brackets such as [alerts]",
    "tuple_type": "a list such as [1, 2, 3], or tables that each have a heading in double brackets such as [[rigs]]",
    "path_type": "a path in quotes",
    "string_type": "text in quotes",
}


class Document:
    """Raises `InputError` if the file cannot be read, or is not TOML."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text, self.encoding = _read_text(path)
        try:
            self.values = tomllib.loads(self.text + "\n")
        except tomllib.TOMLDecodeError as error:
            # The line itself is never shown, since it may hold a password.
            raise InputError(self.at((), f"not valid TOML: {error}; {_SYNTAX}")) from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: a value is too long or too deeply nested; shorten it") from None

    def at(self, key: Key, text: str) -> str:
        """A remark on a key, with the line of that key or else of the nearest table around it."""
        lines = (self._lines.get(key[:length]) for length in range(len(key), 0, -1))
        place = f"{self.path}, line {line}" if (line := next(filter(None, lines), None)) else str(self.path)
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part[:60]}" for part in key)
        remark = ": ".join(filter(None, [place, name.removeprefix("."), text]))
        return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in remark)

    @cached_property
    def _lines(self) -> dict[Key, int]:
        lines: dict[Key, int] = {}
        entries: Counter[str] = Counter()
        table: Key = ()
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := _HEADER.match(line):
                first, *rest = header[2].split(".")
                entries[first] += header[1] == "[[" and not rest
                table = (first, entries[first] - 1, *rest) if entries[first] else (first, *rest)
                lines.setdefault(table, number)
            elif assignment := _ASSIGNMENT.match(line):
                lines.setdefault((*table, *assignment[1].split(".")), number)
        return lines


def _read_text(path: Path) -> tuple[str, str]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        hidden = path.with_name(f"{path.name}.txt")
        remedy = f"rename {hidden.name}, to which the editor added .txt" if hidden.exists() else "check the path"
        raise InputError(f"{path}: no such file; {remedy}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name a TOML file that you may read") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than 1 MB, the limit for a rig or site file; check that it is the right file")
    encoding = detect_encoding(content + b"\n" * (content[-1:] >= b"\x80"))  # the whole file is here, not a cut head
    try:
        text = _decode_mixed(content, encoding) if encoding in CODE_PAGES else content.decode(encoding)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: not plain text; save it as UTF-8 from a text editor")
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a"), encoding


def _decode_mixed(content: bytes, code_page: str) -> str:
    """A file that two editors have saved may be UTF-8 in one line and not in the next."""
    lines = []
    for line in content.splitlines(keepends=True):
        as_utf8 = line.decode("utf-8", "replace")
        strays = as_utf8.count("\ufffd")
        mostly_utf8 = sum(not each.isascii() for each in as_utf8) - strays > strays
        lines.append(as_utf8 if mostly_utf8 else line.decode(code_page))
    return "".join(lines)


class TomlTable(BaseModel):
    """A table of a rig or site file. An unknown key is a mistake.

    A check across keys is a model validator of mode "after". It raises `ValueError` with a line for each mistake, and a
    line may start with the key that it is about, as in `sensors[2].axes: ...`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @field_validator("*", mode="wrap")
    @classmethod
    def _as_written(cls, value: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> object:
        """Pydantic would take `true` for the number 1. Its strict mode would refuse lists, and paths in quotes."""
        result = validate(value)
        if info.context:
            _refuse_conversion(value, result)
        return result


def _refuse_conversion(value: object, result: object) -> None:
    if isinstance(value, list) and isinstance(result, tuple):
        for pair in zip(value, result, strict=False):
            _refuse_conversion(*pair)
    elif isinstance(result, bool):
        if not isinstance(value, bool):
            raise ValueError("give true or false, without quotes")
    elif isinstance(result, int | float) and isinstance(value, bool | str):
        raise ValueError(
            f"found {'text' if isinstance(value, str) else 'true or false'}; give a number, without quotes"
        )


T = TypeVar("T", bound=TomlTable)


def validate(model: type[T], document: Document) -> T:
    """Raises `InputError` with the file's mistakes. Validators find `folder` in their context."""
    version, newest = document.values.get("version"), max(get_args(model.model_fields["version"].annotation))
    if isinstance(version, int) and version > newest:
        text = f"the file is in format {version}, and this release reads up to {newest}; upgrade Headstream"
        raise InputError(document.at(("version",), text))
    if not likeness(model, document):
        text = f"not a {model.__name__.lower()} file; check the path, or start from one that `headstream init` writes"
        raise InputError(document.at((), text))
    if document.encoding in CODE_PAGES and not str(document.values).isascii():
        text = "not Unicode, so its letters are taken as Western European; if names look wrong, save as UTF-8"
        log.warning("%s", document.at((), text))
    try:
        return model.model_validate(document.values, context={"folder": document.path.parent})
    except ValidationError as failure:
        raise refusal(document.at(*each) for error in failure.errors() for each in _explain(error, model)) from None


def likeness(model: type[TomlTable], document: Document) -> int:
    """How many of the file's top keys are this model's, or nearly so."""
    return sum(nearest(name, model.model_fields) not in (None, "version") for name in document.values)


def refusal(mistakes: Iterable[str]) -> InputError:
    """One error that lists the mistakes."""
    lines = list(dict.fromkeys(mistakes))
    if len(lines) == 1:
        return InputError(lines[0])
    rest = [f"and {len(lines) - MOST_SHOWN} more"] if len(lines) > MOST_SHOWN else []
    return InputError("\n  ".join([f"{len(lines)} mistakes", *lines[:MOST_SHOWN], *rest]))


def nearest(word: str, names: Iterable[str]) -> str | None:
    """The name that was probably meant."""
    return next(iter(get_close_matches(word[:100].strip().lower(), list(names), 1, 0.7)), None)


def _explain(error: ErrorDetails, model: type[BaseModel]) -> Iterator[tuple[Key, str]]:
    """The key, and the cause with its remedy, of each mistake behind an error in a file of this model."""
    key, context = error["loc"], error.get("ctx", {})
    match error["type"]:
        case "value_error":
            for line in str(context["error"]).splitlines():
                match = _KEY_PREFIX.fullmatch(line)
                inner = [
                    int(part) - 1 if part.isdigit() else part for part in re.findall(r"\w+", match[1] if match else "")
                ]
                yield (*key, *inner), match[2] if match else line
        case "extra_forbidden":
            yield key, f"unknown key; {_for_unknown_key(key, model)}"
        case "missing" if isinstance(key[-1], int):
            yield key[:-1], f"found a list of {len(error['input'])}; give three numbers"
        case "missing":
            yield key, "missing; add it"
        case "too_short":
            # Pydantic counts only the entries that were valid, and the others have errors of their own.
            if len(error["input"]) < context["min_length"]:
                yield key, f"found {len(error['input'])}; give at least {context['min_length']}"
        case "too_long":
            yield key, f"found {len(error['input'])}; give at most {context['max_length']}"
        case "literal_error":
            meant = nearest(str(error["input"]), re.findall(r"'(.*?)'", context["expected"]))
            yield key, f"must be {context['expected']}" + (f"; did you mean '{meant}'?" if meant else "")
        case "greater_than_equal" | "less_than_equal":
            ((bound, limit),) = context.items()
            yield key, f"out of range; check its unit, and make it at {'least' if bound == 'ge' else 'most'} {limit:g}"
        case kind:
            yield key, f"give {_WANTED[kind]}" if kind in _WANTED else error["msg"].replace("Input should", "must")


def _for_unknown_key(key: Key, model: type[BaseModel]) -> str:
    *outer, name = (part for part in key if isinstance(part, str))
    tables = dict(_tables(model))
    if homes := [path for path, table in tables.items() if name in table.model_fields]:
        return "move it " + " or ".join(
            f"under {'.'.join(path)}" if path else "to the top of the file" for path in homes
        )
    names = tables[tuple(outer)].model_fields
    return f"did you mean {meant}?" if (meant := nearest(name, names)) else f"the keys here are {', '.join(names)}"


def _tables(kind: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], type[BaseModel]]]:
    """Every table that a value of this type may be or hold, by the names that lead to it."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        yield path, kind
        for name, field in kind.model_fields.items():
            yield from _tables(field.annotation, (*path, name))
    for inner in get_args(kind):
        yield from _tables(inner, path)
