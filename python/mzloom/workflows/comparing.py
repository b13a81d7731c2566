"""The comparisons that `run` and `target` make, with the settings that `compare` was last given."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from mzloom.differential.plan import check_settings, has_replicates
from mzloom.differential.table import compare_groups, compare_others
from mzloom.engine import losses
from mzloom.engine.engine import Engine
from mzloom.engine.executor import Observer
from mzloom.engine.folder import Folder
from mzloom.errors import InputError
from mzloom.settings import Settings, resolve
from mzloom.settings.parse import as_assignments, changed_values
from mzloom.settings.sections import Compare


@dataclass(frozen=True)
class Comparing:
    settings: Compare
    kept: dict[str, Any]
    """Those of them that are from `mzloom compare`."""

    @classmethod
    def of(cls, folder: Folder, given: Compare, named: Collection[str]) -> "Comparing":
        """`named` are the settings that this command sets, if only to their defaults."""
        kept = {
            key: value
            for key, value in folder.earlier.get("compare_settings", {}).items()
            if f"compare.{key}" not in named and key not in changed_values(given)
        }
        both = resolve({"compare": kept | changed_values(given)}).compare
        return cls(both, {key: getattr(both, key) for key in kept})

    def fitted_to(
        self, folder: Folder, runs: pl.DataFrame, observer: Observer, has_features: bool
    ) -> "Comparing":
        """Refuse, before any work is done, what does not fit the design or would lose comparisons.
        With --overwrite, kept settings that do not fit are given up."""
        defaults = {key: getattr(Compare, key) for key in self.kept}
        own, kept = replace(self.settings, **defaults), as_assignments("compare", self.kept)
        check_settings(runs, own)
        try:
            check_settings(runs, self.settings)
            if self.kept.get("table") in ("features", "peaks") and not has_features:
                raise InputError("The result will have no peaks or features.")
        except InputError as error:
            folder.refuse_loss(
                f"what `mzloom compare` was given ({kept}) does not fit this design",
                f"{error} Give that setting anew with --set",
            )
            observer.inform(f"No longer used: {kept}.")
            return Comparing(own, {})
        if kept:
            observer.inform(f"Kept from `mzloom compare`: {kept}.")
        if why := self._why_not(runs):
            losses.check_no_comparisons(folder, why)
        return self

    def _why_not(self, runs: pl.DataFrame) -> str | None:
        if self.settings.table == "none":
            return "compare.table is none."
        if self.settings.table != Compare.table or self.settings.contrasts or has_replicates(runs):
            return None
        return "There are no two groups of samples with replicates."

    def write(self, engine: Engine, runs: pl.DataFrame, settings: Settings) -> dict[str, Any]:
        """Writes `comparisons` if the design allows any. Returns what the manifest says of them."""
        folder, details = engine.folder, {"compare_settings": self.kept}
        if why := self._why_not(runs):
            losses.check_no_comparisons(folder, why)
            return details
        engine.observer.step("Comparing the groups")
        warnings: list[str] = []
        try:
            found = compare_groups(folder.staged(), folder.path, settings, warnings.append)
        except InputError as error:  # The quantities are worth keeping without it.
            found, warnings = None, [f"The groups are not compared. {error}"]
        if found is None:
            losses.check_no_comparisons(folder, " ".join(warnings))
            for message in warnings:
                engine.warn(message)
            return details
        recorded = folder.earlier.get("settings", {}).get("compare", {}).get("contrasts", ())
        # Naming other contrasts is a choice of them.
        if self.settings.contrasts in ((), tuple(recorded)):
            losses.check_contrasts(folder, set(runs["group"]), found.details, " ".join(warnings))
        for message in warnings:
            engine.observer.warn(message)
        folder.write("comparisons", found.table)
        earlier = folder.earlier.get("other_comparisons", {})
        level = found.details["level"]
        for name, other in compare_others(
            folder.staged(), folder.path, settings, level, earlier
        ).items():
            folder.write(name, other.table)
            details.setdefault("other_comparisons", {})[name] = other.details
        return details | {"comparisons": {**found.details, "warnings": warnings}}
