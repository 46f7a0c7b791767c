"""Read YAML as people save it: to the clean result, or to a message that names the cause."""

from __future__ import annotations

import itertools
import re
import sys
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import OmegaConf

from torch_fbsde._core.limits import MAX_CONFIG_BYTES

_noted: set[str] = set()


def read_yaml(path: Path) -> tuple[str, Any]:
    """The file's text and its config."""
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_CONFIG_BYTES:,} bytes for a config file."
        )
    content = path.read_bytes()
    try:
        text = content.decode(yaml.reader.Reader(content).encoding).removeprefix("\ufeff")
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{path} is not plain text in UTF-8 ({error.reason}). Save it with that encoding."
        ) from error
    lines = [line.rstrip() for line in text.splitlines()]
    text = "\n".join(lines)
    try:
        _check_tokens(path, list(yaml.scan(text)))
        return text, OmegaConf.create(text)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark or error.problem_mark
        assert mark is not None
        # The line is shown in ASCII, so that a tab or a no-break space can be seen.
        raise ValueError(
            f"{path}, line {mark.line + 1}: {error.problem}, in {lines[mark.line]!a}. YAML allows "
            "no tabs, no-break spaces or Markdown code fences."
        ) from error


def _check_tokens(path: Path, tokens: list[Any]) -> None:
    def where(token: Any) -> str:
        return f"{path}, line {token.start_mark.line + 1}"

    if sum(isinstance(token, yaml.AliasToken) for token in tokens) > 16:
        raise ValueError(
            f"{path} has more than the limit of 16 YAML aliases. Use ${{interpolation}}."
        )
    scalars: list[Any] = [token for token in tokens if isinstance(token, yaml.ScalarToken)]
    for token in scalars:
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
