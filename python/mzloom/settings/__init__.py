"""Every setting, with its default and meaning. None is needed."""

from mzloom.settings.parse import SettingsLike, as_toml, resolve
from mzloom.settings.sections import Settings

__all__ = ["Settings", "SettingsLike", "as_toml", "resolve"]
