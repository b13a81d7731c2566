"""Which runs and which ions take part in a normalisation by ions."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from mzloom.detect.blanks import BLANK_SHARE
from mzloom.engine.stored import StoredTable
from mzloom.errors import InputError, listing
from mzloom.io.groups import DEFAULT_GROUP
from mzloom.normalize.pairs import Mask, Profile
from mzloom.normalize.runs import Scaling, Signals, normalize
from mzloom.normalize.scales import IonOwners
from mzloom.settings.sections import Quantify

MIN_OWN_SHARE, MIN_OWN_IONS = 0.8, 40
"""An ion with less of its sample's signal in a fraction shows how the sample was divided as much
as its load. It is left out there, if that leaves enough ions."""
_ROLE_ADVICE = "in a column named role in the design"


def unscaled_intensity() -> pl.Expr:
    """Of amounts. A channel's have a `plex_factor`, which makes them comparable with others'."""
    return pl.col("intensity_raw") * pl.coalesce(pl.col("^plex_factor$"), 1.0)


def named_ions(
    names: tuple[str, ...], groups: pl.DataFrame, ions: pl.DataFrame, warn: Callable[[str], None]
) -> Mask | None:
    """Which of the numbered `ions` belong to the named proteins, if any are named."""
    if not names:
        return None
    proteins = groups.select("protein_group", accession="accessions").explode("accession")
    # sp|P02769|ALBU_BOVIN answers to each of its parts.
    aliases = pl.concat_list("protein_group", "accession", pl.col("accession").str.split("|"))
    proteins = proteins.select("protein_group", name=aliases).explode("name")
    found = proteins.filter(
        pl.col("name").is_in(names), pl.col("protein_group").is_in(ions["rolls_up_to"].implode())
    )
    unknown = [name for name in names if name not in found["name"]]
    if found.is_empty():
        raise InputError(
            f"quantify.normalize_proteins: no accepted protein has the name {listing(unknown)}. "
            "Give accessions as the search results spell them."
        )
    if unknown:
        warn(
            "These proteins of quantify.normalize_proteins were not found, so the runs are "
            f"normalised without them: {listing(unknown)}."
        )
    return ions["rolls_up_to"].is_in(found["protein_group"].implode()).to_numpy()


def normalize_ions(
    runs: pl.DataFrame,
    amounts: Mapping[str, StoredTable],
    ions: pl.DataFrame,
    named: Mask | None,
    contaminants: Mask,
    are_loads_raw: bool,
    settings: Quantify,
    warn: Callable[[str], None],
) -> tuple[pl.DataFrame, dict[str, Scaling]]:
    """`runs` with its normalization, and each readable run's scaling. `ions` are numbered."""
    scalable = _scalable(runs, amounts) if len(ions) else runs.clear()
    divided = _divided_ions(scalable, amounts)

    def load(run: str) -> Profile:
        rows = amounts[run].read().select("ion", "rt", intensity_raw=unscaled_intensity())
        rows = rows.filter(pl.col("intensity_raw") > 0)
        numbers = rows["ion"].to_numpy()
        rows = rows.filter(~contaminants[numbers] & ~np.isin(numbers, divided.get(run, [])))
        logs, rt = np.log(rows["intensity_raw"].to_numpy()), rows["rt"].cast(pl.Float32)
        return Profile.of(rows["ion"].to_numpy(), logs, rt.to_numpy())

    proteins, peptides = (
        ions[name].rank("dense").cast(pl.Int64).to_numpy() - 1
        for name in ("rolls_up_to", "peptidoform")
    )
    owners = IonOwners(proteins, peptides, named, are_loads_raw)
    signals = Signals(load, owners, ions["rolls_up_to"].unique().sort(), "proteins")
    runs, scalings = normalize(runs, scalable, signals, settings, warn)
    if settings.normalize != "none" and len(ions):
        _tell_of_blanks(runs, scalings, warn)
    unscaled = pl.when(pl.col("run").is_in(list(amounts))).then(1.0)
    runs = runs.with_columns(pl.col("normalization").fill_null(unscaled))
    return runs, dict.fromkeys(amounts, Scaling()) | scalings


def _divided_ions(runs: pl.DataFrame, amounts: Mapping[str, StoredTable]) -> dict[str, pl.Series]:
    """Each fraction's ions of which the sample's other fractions have much."""
    divided, raw = dict[str, pl.Series](), pl.col("intensity_raw")
    fractionated = runs.filter(pl.len().over("sample", "replicate") > 1)
    for fractions in fractionated.partition_by("sample", "replicate"):
        rows = pl.concat(
            amounts[run].read("ion", "intensity_raw").with_columns(run=pl.lit(run))
            for run in fractions["run"]
        )
        rows = rows.with_columns(is_own=raw >= MIN_OWN_SHARE * raw.sum().over("ion"))
        rows = rows.filter(~pl.col("is_own"), pl.sum("is_own").over("run") >= MIN_OWN_IONS)
        divided |= {part["run"][0]: part["ion"] for part in rows.partition_by("run")}
    return divided


def _scalable(runs: pl.DataFrame, amounts: Mapping[str, StoredTable]) -> pl.DataFrame:
    """Scaling a blank up would make its carry-over look like a sample. But a run that only looks
    like one may be a small sample, such as a single cell."""
    is_sound, guessed = ~pl.col("status").is_in(["blank", "failed"]), _guessed_blanks(runs)
    if not guessed:
        return runs.filter(is_sound)
    is_identified = pl.coalesce(pl.col("n_psms") > 0, "identified", True)
    totals = pl.count("intensity_raw").alias("ions"), is_identified.any().alias("identified")
    counts = pl.concat(
        table.read().select(*totals, run=pl.lit(run)) for run, table in amounts.items()
    )
    is_called_blank = pl.any_horizontal(pl.col("run", "sample", "group").str.contains("(?i)blank"))
    may_be_sample = pl.col("run").is_in(guessed) & ~is_called_blank
    is_known = is_sound | (may_be_sample & pl.col("identified"))
    # Without identifications, it must resemble the runs that the design groups it with.
    usual = pl.col("ions").filter(is_known).median().over("fraction", "group")
    is_like_group = (pl.col("group") != DEFAULT_GROUP) & (pl.col("ions") >= BLANK_SHARE * usual)
    return runs.join(counts, on="run").filter(is_known | (may_be_sample & is_like_group))


def _guessed_blanks(runs: pl.DataFrame) -> list[str]:
    return sorted(runs.filter(pl.col("role").is_null(), status="blank")["run"])


def _tell_of_blanks(
    runs: pl.DataFrame,
    scalings: Mapping[str, Scaling],
    warn: Callable[[str], None],
) -> None:
    guessed = _guessed_blanks(runs)
    if scaled := [run for run in guessed if run in scalings]:
        factors = (f"{run} (by a factor of {scalings[run].factor:.3g})" for run in scaled)
        warn(
            "These runs hold as little as a blank, but may be small samples, so they are "
            f"normalised with the others: {listing(factors, len(scaled))}. If they are blanks, "
            f"write blank for them {_ROLE_ADVICE}. If not, write sample."
        )
    if left := [run for run in guessed if run not in scalings]:
        warn(
            "These runs look like blanks and are not normalised, so their intensities are not on "
            f"the samples' scale: {listing(left, len(left))}. If they are samples, write sample "
            f"for them {_ROLE_ADVICE}. If not, write blank."
        )
