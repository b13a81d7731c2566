"""The comparisons that `run` and `target` make, with the settings that `compare` was last given."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from mzloom._frozen import frozen
from mzloom.differential.plan import check_settings
from mzloom.differential.replicates import has_replicates
from mzloom.engine import losses
from mzloom.engine.engine import Engine
from mzloom.engine.executor import Observer
from mzloom.engine.files import digest
from mzloom.engine.folder import Folder
from mzloom.errors import InputError
from mzloom.settings import Settings, resolve
from mzloom.settings.parse import as_assignments, changed_values
from mzloom.settings.sections import Compare


@frozen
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
        return cls(with_whole_paths(both), {key: getattr(both, key) for key in kept})

    def checksum(self) -> str:
        """Of the file that the settings name, since a result must follow its edits."""
        path = Path(self.settings.gene_sets)
        return digest(path) if self.settings.gene_sets and path.is_file() else ""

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
                f"what `mzloom compare` was given ({kept}) no longer fits",
                f"{error} Give that setting anew with --set",
            )
            observer.inform(f"No longer used: {kept}.")
            return Comparing(own, {})
        if kept:
            observer.inform(f"Kept from `mzloom compare`: {kept}.")
        if why := self._why_not(runs):
            losses.check_no_comparisons(folder, why)
        return self

    def is_due(self, runs: pl.DataFrame) -> bool:
        return self._why_not(runs) is None

    def _why_not(self, runs: pl.DataFrame) -> str | None:
        if self.settings.table == "none":
            return "compare.table is none."
        is_asked = self.settings.contrasts or self.settings.formula or self.settings.gene_sets
        if self.settings.table != Compare.table or is_asked or has_replicates(runs):
            return None
        return "There are no two groups of samples with replicates."

    def write(self, engine: Engine, runs: pl.DataFrame, settings: Settings) -> dict[str, Any]:
        """Writes `comparisons` if the design allows any. Returns what the manifest says of them."""
        folder, details = engine.folder, {"compare_settings": self.kept}
        if why := self._why_not(runs):
            losses.check_no_comparisons(folder, why)
            return details
        from mzloom.differential.table import compare_groups, compare_others  # Slow to import.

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
        recorded = folder.earlier.get("settings", {}).get("compare", {})
        # Naming other contrasts, or another formula, is a choice of them.
        is_same = self.settings.formula in ("", recorded.get("formula"))
        if is_same and self.settings.contrasts in ((), tuple(recorded.get("contrasts", ()))):
            losses.check_contrasts(folder, set(runs["group"]), found.details, " ".join(warnings))
        for message in warnings:
            engine.observer.warn(message)
        earlier = folder.earlier.get("other_comparisons", {})
        level = found.details["level"]
        others = compare_others(folder.staged(), folder.path, settings, level, earlier)
        for name, compared in ({"comparisons": found} | others).items():
            folder.write(name, compared.table)
            if compared.gene_sets is not None:
                folder.write("gene_sets", compared.gene_sets)
        if others:
            details["other_comparisons"] = {name: it.details for name, it in others.items()}
        return details | {"comparisons": {**found.details, "warnings": warnings}}


def with_whole_paths(settings: Compare) -> Compare:
    """The settings are kept, and may be used again from another folder."""
    path = settings.gene_sets and str(Path(settings.gene_sets).absolute())
    return replace(settings, gene_sets=path)
