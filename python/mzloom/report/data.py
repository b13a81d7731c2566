"""A result reduced to the little that is judged and drawn."""

from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mzloom.align.warp import knots_by_run, moved
from mzloom.chemistry.masses import sequence
from mzloom.differential.levels import LEVELS, Level, choose_level
from mzloom.differential.replicates import compared_runs
from mzloom.engine.folder import part_path
from mzloom.engine.migrations import rows_of_runs
from mzloom.errors import InputError
from mzloom.report.rows import Rows
from mzloom.result import Result, by_channel, design_of, has_spectra, with_conditions
from mzloom.schema import TABLES
from mzloom.stats.robust import nan_median

MATRIX_COLUMNS = 1500
"""Ions or clusters sampled for CVs and comparisons of runs, so that memory stays small."""
MATRIX_SAMPLE = 40
"""Runs whose ions that sample is drawn from, so that not every run is read twice."""
SURVEYED_RUNS = 60
"""Runs whose ions are all read, for the figures of sample preparation."""
SHIFT_POINTS = 40
"""Times at which each run's alignment is evaluated; the curves are smooth, so few suffice."""
MIN_FEATURE_CLUSTERS = 30
"""With fewer, runs are compared by their peaks, as so few features say little."""


class Cohort:
    def __init__(self, result: Result) -> None:
        if "runs" not in result.tables:
            raise InputError(
                f"{result.path}: it is a result of `mzloom {result.manifest['command']}`, which "
                "has no runs to draw. Give the folder of `mzloom run` or `mzloom target`."
            )
        self.result = result
        self.identified = "ions" in result.tables
        self.has_spectra = self._has_spectra()
        self.targeted = "peptide_times" in result.tables
        self.has_features = "features" in result.tables
        ions = pl.col("n_identified") + pl.col("n_transferred").fill_null(0)
        self.all_runs = with_conditions(result, self._read_runs()).with_columns(
            n_ions=pl.when(not self.has_spectra).then(ions)
        )
        """Without spectra, `n_ions` takes the place of the counts of peaks and PSMs."""
        runs = self.all_runs.filter(pl.col("status") != "failed").with_row_index("part")
        self.dated = runs["acquired"].null_count() == 0 and runs["acquired"].n_unique() > 1
        runs = runs.rename({"order": "injection"})
        sequence = ["acquired", "run"] if self.dated else ["run"]
        if "qc" in runs["role"] and not runs["injection"].null_count():
            self.dated, sequence = True, ["injection"]  # The order that the correction took.
        self.runs = runs.sort(sequence).with_row_index("order", 1)
        """The readable runs in acquisition order, or else by name."""
        self.knots = knots_by_run(result["alignment"].collect()) if self.has_spectra else {}
        self._rows: dict[str, Rows] = {}

    def _read_runs(self) -> pl.DataFrame:
        return self.result["runs"].collect()

    def _has_spectra(self) -> bool:
        return has_spectra(self.result)

    @cached_property
    def channels(self) -> "Channels | None":
        return Channels(self) if "channels" in self.result.tables else None

    @property
    def samples(self) -> "Cohort":
        """The cohort whose runs have the design's samples and groups."""
        return self.channels or self

    def rows(self, level: Level) -> Rows:
        return self._rows.setdefault(level.name, Rows(self.result, level))

    @cached_property
    def leading_rows(self) -> Rows:
        """Of what was compared, or else of what would be."""
        compared = self.result.manifest.get("comparisons", {}).get("level", "auto")
        return self.rows(choose_level(self.result.path, compared))

    def table(self, name: str, runs: list[str]) -> pl.LazyFrame:
        """Some runs' rows of a table that has a part for each run, without opening the others."""
        folder, wanted = self.result.path, set(runs)
        numbers = sorted(part for run, part in self.runs["run", "part"].rows() if run in wanted)
        parts = [part_path(folder, name, number) for number in numbers]
        return rows_of_runs(folder, name, runs, parts)

    def sample(self, count: int, first: list[str] | None = None) -> list[str]:
        """Up to `count` runs spread over the cohort, with those of `first` among them."""
        chosen = (first or [])[: count // 2]
        rest = [run for run in self.runs["run"] if run not in chosen]
        picks = (
            np.linspace(0, len(rest) - 1, min(len(rest), count - len(chosen))).round().astype(int)
        )
        return [*chosen, *(rest[index] for index in picks)]

    @cached_property
    def shifts(self) -> pl.DataFrame:
        """Columns run, rt and shift (aligned minus recorded time), evenly across each run."""
        parts = [pl.DataFrame(schema={"run": pl.String, "rt": pl.Float64, "shift": pl.Float64})]
        for run, (rt, aligned) in self.knots.items():
            times = pl.Series(np.linspace(rt[0], rt[-1], SHIFT_POINTS))
            parts.append(
                pl.DataFrame({"run": run, "rt": times, "shift": moved(times, rt, aligned) - times})
            )
        return pl.concat(parts).with_columns(point=pl.int_range(pl.len()) % SHIFT_POINTS)

    @cached_property
    def unit(self) -> str:
        """What the quantities are of: ions if there are any, else features, else peaks."""
        if (
            self.channels
            or not self.has_features
            or (self.identified and self.runs["n_identified"].sum())
        ):
            return "ion"
        return (
            "feature"
            if self.result.manifest["rows"]["feature_clusters.parquet"] >= MIN_FEATURE_CLUSTERS
            else "peak"
        )

    @cached_property
    def matrices(self) -> list[tuple[pl.DataFrame, NDArray[np.float64]]]:
        """For each fraction, its runs and their log2 intensities of a sample of its ions."""
        if self.channels:
            return []
        return [(runs, self.matrix(runs)) for runs in self.runs.partition_by("fraction")]

    @cached_property
    def surveyed(self) -> list[str]:
        """Up to `SURVEYED_RUNS` runs, of samples that are spread over the cohort."""
        samples = self.runs["sample"].unique(maintain_order=True)
        samples = samples.gather_every(stride(len(self.runs), SURVEYED_RUNS))
        runs = self.runs.filter(pl.col("sample").is_in(samples.implode()))["run"]
        return runs.gather_every(stride(len(runs), 2 * SURVEYED_RUNS)).to_list()

    @cached_property
    def peptide_ions(self) -> pl.DataFrame:
        """Those of the `surveyed` runs, with their sequences."""
        columns = "run", "peptidoform", "charge", "evidence", "intensity_raw"
        ions = (
            self.table("ions", self.surveyed) if self.identified else TABLES["ions"].empty().lazy()
        )
        found = ions.select(columns).collect()
        forms = found.select(pl.col("peptidoform").unique())
        return found.join(
            forms.with_columns(sequence=sequence(pl.col("peptidoform"))), on="peptidoform"
        )

    def compared(self, by: str) -> pl.DataFrame:
        """The samples or runs that are no blanks, QC runs or standards."""
        return compared_runs(self.runs.drop("order")).select(by)

    @cached_property
    def profiles(self) -> tuple[pl.DataFrame, NDArray[np.float64], str]:
        """The samples with their group and `runs`, a row of log2 intensities for each, and what
        those are of. Without identifications, each injection of a sample has a row."""
        runs = self.runs.filter(status="ok").sort("design_row")
        runs = runs.sort(pl.min("design_row").over("group"), maintain_order=True)
        if self.unit != "ion":
            is_repeated = pl.n_unique("replicate").over("sample") > 1
            own = pl.format("{} ({})", "sample", "replicate") if len(self.matrices) > 1 else "run"
            runs = runs.with_columns(sample=pl.when(is_repeated).then(own).otherwise("sample"))
        samples = runs.group_by("sample", maintain_order=True).agg(pl.first("group"), runs="run")
        if self.unit == "ion":
            rows = self.rows(LEVELS["proteins"])
            rows = rows if rows.count >= MIN_FEATURE_CLUSTERS else self.rows(LEVELS["peptides"])
            keys = rows.table[rows.level.key].sort()
            keys = keys.gather_every(stride(len(keys), MATRIX_COLUMNS))
            return samples, rows.matrix(keys, samples["sample"]).T, rows.level.noun
        parts = []
        places = samples.with_row_index().explode("runs").select("index", run="runs")
        for own_runs, matrix in self.corrected_matrices:
            at = own_runs.with_row_index("row").join(places, on="run")
            parts.append(np.full((len(samples), matrix.shape[1]), np.nan))
            parts[-1][at["index"].to_numpy()] = matrix[at["row"].to_numpy()]
        return samples, np.column_stack(parts), f"{self.unit}s"

    @cached_property
    def corrected_matrices(self) -> list[tuple[pl.DataFrame, NDArray[np.float64]]]:
        """Of clusters, if the result has corrected them."""
        if self.identified or not (self.runs["normalization"] != 1).any():
            return self.matrices
        return [(runs, self.matrix(runs, "intensity_corrected")) for runs, _ in self.matrices]

    def matrix(self, runs: pl.DataFrame, quantity: str = "intensity") -> NDArray[np.float64]:
        names = runs["run"].to_list()
        if self.unit == "ion":
            seen = self.table("ions", names[:: stride(len(names), MATRIX_SAMPLE)])
            keys, values, key = (
                seen.select("peptidoform", "charge").unique(),
                self.table("ions", names),
                ["peptidoform", "charge"],
            )
        else:
            clusters = self.result[f"{self.unit}_clusters"].filter(fraction=runs["fraction"][0])
            keys, values, key = (
                clusters.select("cluster_id"),
                self.table(f"{self.unit}_quant", names),
                ["cluster_id"],
            )
        chosen = keys.collect().sort(key)
        chosen = chosen.gather_every(stride(len(chosen), MATRIX_COLUMNS)).with_row_index("column")
        found = (
            values.filter(pl.col(key[0]).is_in(chosen[key[0]].implode()), pl.col(quantity) > 0)
            .join(chosen.lazy(), on=key, nulls_equal=True)
            .group_by("column", row=pl.col("run").cast(pl.Enum(names)).to_physical())
            .agg(intensity=pl.max(quantity).log(2))
            .collect()
        )
        matrix = np.full((len(names), len(chosen)), np.nan)
        matrix[found["row"].to_numpy(), found["column"].to_numpy()] = found["intensity"].to_numpy()
        return matrix


class Channels(Cohort):
    """A labelled result's channels, seen as the runs of a result without spectra."""

    def __init__(self, files: Cohort) -> None:
        self._files = files
        super().__init__(files.result)
        self.channels, self.has_features, self._rows = None, False, files._rows
        self.runs = self.runs.sort("design_row").with_columns(order=pl.int_range(1, pl.len() + 1))

    def _read_runs(self) -> pl.DataFrame:
        why = pl.when(status="blank").then(pl.lit("It holds no more than noise and impurities."))
        return design_of(self.result.path).drop("injection").with_columns(message=why)

    def _has_spectra(self) -> bool:
        return False

    def table(self, name: str, runs: list[str]) -> pl.LazyFrame:
        """Only of ions, with a peptide's rows in a channel added up."""
        channels = self.result["channels"].filter(pl.col("channel").is_in(runs))
        files = channels.select("run").unique().collect()["run"].to_list()
        ions = by_channel(self._files.table(name, files), channels).drop_nulls("intensity")
        sums = ions.group_by("run", "peptidoform").agg(pl.sum("intensity", "intensity_raw"))
        return sums.with_columns(charge=0)


@lru_cache(maxsize=1)
def cohort_of(result: Result) -> Cohort:
    """The report and the printed summary of one result share what they read."""
    return Cohort(result)


def stride(count: int, limit: int) -> int:
    """The step that thins `count` rows evenly to at most `limit`."""
    return -(-max(count, 1) // limit)


def run_cells(runs: pl.DataFrame, columns: Mapping[str, tuple[str, str]]) -> Iterator[list[str]]:
    """Rows of the table `runs` as text. `columns` has a title and a format for each column."""
    mode = pl.col("profile").replace_strict({True: "profile", False: "centroid"}, default=None)
    for row in runs.with_columns(mode).select(list(columns)).iter_rows():
        cells = zip(columns.values(), row, strict=True)
        yield ["" if value is None else form.format(value) for (_, form), value in cells]


def centred(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Log intensities minus each ion's median, and then minus each run's median (its loading)."""
    matrix = matrix - nan_median(matrix, 0)
    return matrix - nan_median(matrix, 1)[:, None]


def cvs(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """The coefficient of variation of each ion that several runs have, corrected for loading."""
    values = 2 ** centred(matrix[:, (~np.isnan(matrix)).sum(axis=0) > 1])
    if not values.size:
        return np.empty(0)
    ratios: NDArray[np.float64] = np.nanstd(values, axis=0, ddof=1) / np.nanmean(values, axis=0)
    return ratios
