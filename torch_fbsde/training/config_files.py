"""Read YAML as people save it: to the clean result, or to a message that names the cause."""

from __future__ import annotations

import codecs
import itertools
import re
import sys
import unicodedata
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import OmegaConf

from torch_fbsde._core.limits import MAX_CONFIG_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_noted: set[str] = set()


def read_yaml(path: Path) -> tuple[str, Any]:
    """The file's text and its config."""
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_CONFIG_BYTES:,} bytes for a config file."
        )
    text = re.sub(r"\r\n?", "\n", _decode(path)).rstrip("\x1a")
    text = re.sub(r"[^\S\n]+$", "", text, flags=re.MULTILINE)
    _check_lines(path, text)
    try:
        _check_tokens(path, list(yaml.scan(text)))
        return text, OmegaConf.create(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = (text.split("\n") + [""])[mark.line] if mark else ""
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        cause = "YAML allows no tabs. Use spaces" if "\t" in line else cause
        raise ValueError(f"{path}, line {mark.line + 1 if mark else '?'}: {cause}.") from error


def _decode(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content:
        encoding = "utf-16-be" if content.startswith(b"\0") else "utf-16-le"
    # A legacy code page cannot be identified, but in a comment it does no harm.
    return content.decode(encoding, errors="replace")


def _check_lines(path: Path, text: str) -> None:
    """Refuse what comes along when YAML is copied from a page, and looks like nothing."""
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(r"\s*(```|~~~)", line):
            raise ValueError(
                f"{path}, line {number}: {line.strip()[:20]} is a Markdown code fence, and not "
                "YAML. Delete the fence lines."
            )
        bare = re.sub(r"\"[^\"]*\"|'[^']*'|(^| )#.*", "", line)
        # Inside a text such a character does no harm, unlike in a key, a number or the layout.
        layout = re.sub(r"(?<=: )[^\W\d].*\w(?=[ ,\]}]*$)", "", bare)
        for character in layout:
            if character != " " and unicodedata.category(character) in ("Zs", "Cf"):
                raise ValueError(
                    f"{path}, line {number}: there is a {unicodedata.name(character).lower()} "
                    f"(U+{ord(character):04X}), which YAML does not take for a space. Replace it "
                    "with an ordinary space, or delete it."
                )


def _check_tokens(path: Path, tokens: list[Any]) -> None:
    def where(token: Any) -> str:
        return f"{path}, line {token.start_mark.line + 1}"

    if sum(isinstance(token, yaml.AliasToken) for token in tokens) > 16:
        raise ValueError(
            f"{path} has more than the limit of 16 YAML aliases. Use ${{interpolation}}."
        )
    scalars = [token for token in tokens if isinstance(token, yaml.ScalarToken)]
    for token in scalars:
        if "\ufffd" in token.value:
            raise ValueError(
                f"{where(token)}: the encoding is not UTF-8, so {token.value!r} cannot be read. "
                "Save the file as UTF-8."
            )
        if token.plain and re.fullmatch(r"[-+]?(0\d+|\d+(:[0-5]?\d)+)", token.value):
            raise ValueError(
                f"{where(token)}: YAML reads {token.value} in base 8 or 60. Write a plain "
                "decimal number."
            )
    for _, group in itertools.groupby(scalars, where):
        pairs = [
            (a, b) for a, b in itertools.pairwise(group) if re.fullmatch(r"[-+]?[\d.]+", a.value)
        ]
        tight = [
            (a, b)
            for a, b in pairs
            if b.start_mark.index == a.end_mark.index + 1
            and b.value[:1].isdigit()
            and "." not in a.value + b.value
        ]
        if not tight:
            continue
        a, b = tight[0]
        advice = (
            f"{where(a)}: {a.value},{b.value} may be a decimal comma. Write {a.value}.{b.value} "
            f"for one number, or '{a.value}, {b.value}' for two."
        )
        if any(b.start_mark.index > a.end_mark.index + 1 for a, b in pairs):
            raise ValueError(advice)
        if advice not in _noted:
            _noted.add(advice)
            print(f"note: {advice} It was read as two.", file=sys.stderr)


class _FileSource(FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            raise ConfigLoadError(f"Config not found : {path}")
        text, config = read_yaml(path)
        header = self._get_header_dict(text[:512])
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


def install() -> None:
    """Make Hydra read config files through `read_yaml`. It has no hook for that."""
    initialize = ConfigRepository.initialize_sources

    def initialize_sources(repository: Any, search_path: Any) -> None:
        initialize(repository, search_path)
        repository.sources = [
            _FileSource(source.provider, source.full_path())
            if source.scheme() == "file"
            else source
            for source in repository.sources
        ]

    ConfigRepository.initialize_sources = initialize_sources  # type: ignore[method-assign,assignment]
