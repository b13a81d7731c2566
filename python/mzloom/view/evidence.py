"""What the viewer shows of a result. Each answer reads only the files of its own row or run."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import polars as pl

from mzloom._frozen import frozen
from mzloom.align.warp import moved
from mzloom.chemistry.isotopes import isotope_patterns
from mzloom.chemistry.masses import CARBON_13
from mzloom.differential.levels import levels_in
from mzloom.errors import InputError
from mzloom.export.support import EVIDENCE
from mzloom.identify.calibrate import Calibration
from mzloom.report.data import Cohort
from mzloom.report.rows import Rows, peptides_of
from mzloom.report.xics import DRAWN_ISOTOPES, Channel, Range, read_centroids, xic
from mzloom.result import Result, is_isobaric, lacks_features, require_spectra

DONOR_RUNS = 8
"""Runs with a value, from which an ion's charges and usual time are taken."""
SAMPLED_RUNS = 30
"""Spread over the cohort, in which a cluster is first sought."""
PATTERN_PEAKS = 12
"""Of an isotope pattern: enough to include the first three of any peptide."""
BOUND_DEPTH = 3.0
"""How far the log height has fallen at an ion's bounds, which is to 5%."""
EXPECTED_SHARE = 0.2
"""Of the run, on each side of a listed time at which no peak was found."""
CURVE_POINTS = 80
"""Of a fitted peak, to draw it smoothly."""
Json = dict[str, Any]
_NO_VALUE: Json = {"evidence": "No value", "marks": [], "bounds": [], "fits": []}


@frozen
class Ion:
    label: str
    charge: int | None
    channel: Channel
    mz: float
    span: Range
    """In aligned time."""
    runs: list[str]
    peak: str = ""
    """For an ion of a compound, the key of its peak cluster."""
    form: str = ""
    """For an ion of a peptide, its peptidoform with any label."""


class Evidence:
    def __init__(self, result: Result) -> None:
        self.result, self.cohort = result, Cohort(result)
        self.rows = {level.name: Rows(result, level, True) for level in levels_in(result.path)}
        self.ions = lru_cache(maxsize=DONOR_RUNS)(self._ions)
        self._runs = self.cohort.runs.sort("design_row", "run")

    def warm_up(self) -> None:
        """Read the tables that the first clicks would otherwise wait for."""
        if "proteins" in self.rows:
            len(self._members)
        if "compounds" in self.rows:
            len(self.rows["peaks"].table)
        len(next(iter(self.rows.values())).table)

    @cached_property
    def _members(self) -> pl.DataFrame:
        return peptides_of(self.result, self.rows["peptides"].table)

    def level(self, name: str) -> Rows:
        if name not in self.rows:
            can_add = name in ("features", "peaks") and lacks_features(self.result)
            advice = " Repeat the run with --features." if can_add else ""
            raise InputError(f"This result has no {name}.{advice}")
        return self.rows[name]

    def row(self, level: str, key: str) -> Json:
        rows = self.level(level)
        found = rows.table.filter(pl.col(rows.level.key).cast(pl.String) == key)
        if found.is_empty():
            raise InputError(f"This result has no {key} among its {level}.")
        return found.row(0, named=True)

    def values(self, level: str, key: str) -> Json:
        """A row's values by the numbers of the samples, and its peptides with theirs."""
        row, rows = self.row(level, key), self.level(level)
        own = _points(rows, pl.DataFrame([row]))[row[rows.level.key]]
        if level == "sites":
            forms = self.result["site_peptides"].filter(site=key).collect()
            forms = forms.sort(~pl.col("is_used"), -pl.col("probability"), "peptidoform")
            peptides = self.rows["peptides"].table
            members = forms.join(peptides, on="peptidoform", maintain_order="left")
            members = members.with_columns(unique=True)
        elif level == "proteins":
            members = self._members.filter(protein_group=key)
        else:
            return {"values": own, "peptides": []}
        values = _points(self.rows["peptides"], members)
        shown = members.select("name", "unique", key="peptidoform").iter_rows(named=True)
        return {"values": own, "peptides": [it | {"values": values[it["key"]]} for it in shown]}

    def _ions(self, level: str, key: str) -> list[Ion]:
        """The charge states and channels in which a peptide or a cluster was measured."""
        require_spectra(self.result, "it has no chromatograms.")
        row, rows = self.row(level, key), self.level(level)
        if level == "compounds":
            return self._compound_ions(row["compound_id"])
        is_row = pl.col(rows.level.key) == row[rows.level.key]
        found = rows.parts[row["part"]].filter(is_row)
        if level == "peptides" and not row["found"]:
            return []
        if level == "peptides":
            # The strongest samples have all of its charges, and every fraction is tried for them.
            samples = found.sort("intensity", descending=True).select("sample").collect()
            design = self.result["channels"].collect() if self.cohort.channels else self._runs
            donors = samples.join(design, on="sample", maintain_order="left")
            donors = donors.unique("run", keep="first", maintain_order=True)
            runs = donors.filter(pl.int_range(pl.len()).over("fraction") < DONOR_RUNS)["run"]
            is_form = pl.coalesce("light_form", "peptidoform") == key
            measured = self.cohort.table("ions", runs.to_list()).filter(is_form).collect()
        elif level in ("proteins", "sites"):
            raise InputError(
                f"Chromatograms are of a {level[:-1]}'s peptides. Choose one of those."
            )
        else:
            clusters = self.result[f"{level.removesuffix('s')}_clusters"]
            cluster = clusters.filter(cluster_id=row["cluster_id"]).drop("fraction")
            # Opening every run's file would take long, and a few runs mostly have the cluster.
            some = self.cohort.table(rows.level.table, self.cohort.sample(SAMPLED_RUNS)).filter(
                is_row
            )
            measured = some.join(cluster, on="cluster_id").collect()
            if measured.is_empty():
                measured = found.join(cluster, on="cluster_id").collect()
            measured = measured.sort("intensity").tail(DONOR_RUNS)
        if "charge" not in measured:
            measured = measured.with_columns(charge=pl.lit(None, pl.Int8))
        if "peptidoform" not in measured:
            measured = measured.with_columns(peptidoform=pl.lit(""), light_form=None)
        measured = measured.join(self._runs.select("run", "fraction"), on="run")
        kinds = measured.sort(-pl.sum("intensity").over("charge"), "charge", "fraction", "mz")
        return [
            self._ion(ions)
            for ions in kinds.partition_by(
                "charge", "polarity", "faims_cv", "fraction", "peptidoform"
            )
        ]

    def _compound_ions(self, compound_id: int) -> list[Ion]:
        """They elute together, so only the main ion's times are looked up."""
        channels = self.result["peak_clusters"].select("cluster_id", "polarity", "faims_cv")
        peaks = (
            self.result["compounds"].filter(compound_id=compound_id).join(channels, on="cluster_id")
        )
        if not (members := peaks.sort(~pl.col("is_main"), "mz").collect().to_dicts()):
            return [self._expected_ion(compound_id)]
        (main,) = self._ions("peaks", str(members[0]["cluster_id"]))
        return [
            replace(
                main,
                label=", ".join(filter(None, [one["ion"], one["isotope"], f"m/z {one['mz']:.4f}"])),
                channel=(one["polarity"], one["faims_cv"]),
                mz=one["mz"],
                peak=str(one["cluster_id"]),
            )
            for one in members
        ]

    def _expected_ion(self, compound_id: int) -> Ion:
        """Of a listed compound that has no peak: around its listed time, or else anywhere."""
        listed = (
            self.result["listed_compounds"]
            .filter(compound_id=compound_id)
            .collect()
            .row(0, named=True)
        )
        span = self._runs.select(pl.min("rt_start"), pl.max("rt_end")).row(0)
        if (time := listed["rt_listed"]) is not None:
            reach = EXPECTED_SHARE * (span[1] - span[0])
            span = time - reach, time + reach
        label, channel = f"{listed['ion']}, m/z {listed['mz']:.4f}", (listed["polarity"], None)
        return Ion(label, None, channel, listed["mz"], span, self._runs["run"].to_list())

    def _ion(self, measured: pl.DataFrame) -> Ion:
        first = measured.row(0, named=True)
        bounds = [
            moved(pl.Series([start, end]), *self.cohort.knots[run]).to_list()
            for run, start, end in measured.select("run", "rt_start", "rt_end").iter_rows()
        ]
        start, end = np.median(bounds, axis=0).tolist()
        sign = "-" if first["polarity"] == "negative" else "+"
        words = [f"m/z {first['mz']:.4f}", first["charge"] and f"{first['charge']}{sign}"]
        words.append(first["light_form"] and (first["label"] or "partly labelled"))
        words.append(first["faims_cv"] is not None and f"{first['faims_cv']:g} V")
        words.append(self._runs["fraction"].n_unique() > 1 and f"fraction {first['fraction']}")
        return Ion(
            ", ".join(filter(None, words)),
            first["charge"],
            (first["polarity"], first["faims_cv"]),
            first["mz"],
            (2 * start - end, 2 * end - start),
            self._runs.filter(fraction=first["fraction"])["run"].to_list(),
            form=first["peptidoform"],
        )

    def chromatogram(self, level: str, key: str, number: int, run: str) -> Json:
        """One run's XICs of one of the `ions`, in aligned time, with all that was made of them."""
        ions = self.ions(level, key)
        if not 0 <= number < len(ions) or run not in ions[number].runs:
            raise InputError(f"{key} has no such ion in the run {run}.")
        ion, knots = ions[number], self.cohort.knots[run]
        if level == "peptides":
            found = self._peptide(ion.form, ion, run)
        elif level == "compounds":
            found = self._compound(key, ion, run)
        else:
            found = self._cluster(level, key, run)
        shift = self._runs.filter(run=run)["mz_shift_ppm"].item() or 0
        window = moved(pl.Series(ion.span), knots[1], knots[0]).to_list()
        times = [*window, *found["marks"], *(time for pair in found["bounds"] for time in pair)]
        centroids, mz = (
            read_centroids(self.result, run),
            found.pop("mz", ion.mz * (1 + 1e-6 * shift)),
        )

        def aligned(values: Any) -> list[float]:
            return moved(pl.Series(values, dtype=pl.Float64), *knots).round(2).to_list()

        traces = [
            xic(
                centroids,
                ion.channel,
                mz + isotope * CARBON_13 / (ion.charge or 1),
                (min(times), max(times)),
            )
            for isotope in range(DRAWN_ISOTOPES if ion.charge else 1)
        ]
        return {
            "evidence": found["evidence"],
            "group": self._runs.filter(run=run)["group"].item(),
            "times": aligned(traces[0]["rt"]),
            "traces": [trace["intensity"].to_list() for trace in traces],
            "bounds": [aligned(pair) for pair in found["bounds"]],
            "marks": aligned(found["marks"]),
            "fits": [{**fit, "times": aligned(fit["times"])} for fit in found["fits"]],
        }

    def _peptide(self, peptidoform: str, ion: Ion, run: str) -> Json:
        def of_ion(table: str) -> pl.DataFrame:
            rows = self.cohort.table(table, [run]).filter(
                peptidoform=peptidoform, charge=ion.charge
            )
            return rows.filter(pl.col("faims_cv").eq_missing(ion.channel[1])).collect()

        psms, measured = of_ion("psms").filter("accepted"), of_ion("ions")
        knots = self.result["calibration"].filter(run=run).group_by("axis").agg("value", "ppm")
        curves = {axis: (values, ppm) for axis, values, ppm in knots.collect().iter_rows()}
        place = pl.DataFrame({"mz": [ion.mz], "rt": [sum(ion.span) / 2]})
        found = {
            "marks": psms["rt"].to_list(),
            "mz": Calibration(curves, None).observed_mz(place)[0],
        }
        if is_isobaric(self.result):
            how = f"Reporter ions in {len(measured)} channels" if len(measured) else "No value"
            return found | {"evidence": how, "bounds": [], "fits": []}
        if measured.is_empty():
            rejected = of_ion("rejected_ions").filter(~pl.col("rejected").str.starts_with("decoy"))
            reasons = (
                rejected["rejected"].replace("q-value", "its q-value is too high").unique().sort()
            )
            why = f": a candidate was refused ({'; '.join(reasons)})" if len(reasons) else ""
            return found | {"evidence": f"No value{why}", "bounds": [], "fits": []}
        pattern = isotope_patterns(pl.Series([peptidoform]), PATTERN_PEAKS)
        shares = dict(pattern.group_by("isotope").agg(pl.sum("abundance")).iter_rows())
        fits, words = [], []
        for row in measured.iter_rows(named=True):
            times, shape = _elution(row["rt_start"], row["rt"], row["rt_end"])
            for isotope in range(DRAWN_ISOTOPES):
                heights = row["intensity_raw"] * shares.get(isotope, 0) * shape
                fits.append({"isotope": isotope, "times": times, "heights": heights.tolist()})
            how = "MS/MS" if row["evidence"] == "msms" else "Transfer"
            q_value = "" if row["q_value"] is None else f", q {row['q_value']:.2g}"
            error = f" ± {row['relative_error']:.0%}" if row.get("relative_error") else ""
            flags = [name for name in ("truncated", "saturated") if row[name]]
            words.append(
                ", ".join([f"{how}{q_value}, area {row['intensity_raw']:.3g}{error}", *flags])
            )
        bounds = measured.select("rt_start", "rt_end").rows()
        return found | {"evidence": "; ".join(words), "bounds": bounds, "fits": fits}

    def _compound(self, key: str, ion: Ion, run: str) -> Json:
        found = self._cluster("peaks", ion.peak, run) if ion.peak else _NO_VALUE.copy()
        values = self.cohort.table("compound_quant", [run]).filter(compound_id=int(key)).collect()
        return found | {"evidence": ": ".join([found["evidence"], *values["reason"].drop_nulls()])}

    def _cluster(self, level: str, key: str, run: str) -> Json:
        row, kind = self.row(level, key), level.removesuffix("s")
        values = self.cohort.table(f"{kind}_quant", [run]).filter(cluster_id=row["cluster_id"])
        if (measured := values.collect()).is_empty():
            return _NO_VALUE.copy()
        value = measured.row(0, named=True)
        bounds = value["rt_start"], value["rt_end"]
        words = f"{value['evidence'].capitalize()}, intensity {value['intensity']:.3g}"
        restored = ", saturated and restored from its isotopes" if value["saturated"] else ""
        found: Json = {
            "evidence": words + restored,
            "marks": [],
            "bounds": [bounds],
            "fits": [],
        }
        if (member := value[f"{kind}_id"]) is None:
            return found
        isotopes = {member: 0}
        if kind == "feature":
            feature = self.cohort.table("features", [run]).filter(feature_id=member).collect()
            isotopes = dict(zip(feature["peak_ids"][0], feature["isotopes"][0], strict=True))
        peaks = self.cohort.table("peaks", [run]).filter(pl.col("peak_id").is_in(list(isotopes)))
        times = np.linspace(*bounds, CURVE_POINTS)
        for peak in peaks.collect().iter_rows(named=True):
            if isotopes[peak["peak_id"]] == 0:
                found["mz"] = peak["mz"]
            shape = np.exp(-0.5 * ((times - peak["rt"]) / peak["sigma_rt"]) ** 2)
            heights = (peak["baseline"] or 0) + peak["height"] * shape
            if (isotope := isotopes[peak["peak_id"]]) < DRAWN_ISOTOPES:
                found["fits"].append(
                    {"isotope": isotope, "times": times, "heights": heights.tolist()}
                )
        if "annotations" in self.result.tables:
            links = self.cohort.table("annotations", [run]).filter(pl.col(f"{kind}_id") == member)
            psms = self.cohort.table("psms", [run]).filter("accepted", ~pl.col("decoy"))
            found["marks"] = psms.join(links, on="psm_id", how="semi").collect()["rt"].to_list()
        return found


def _points(rows: Rows, wanted: pl.DataFrame) -> dict[Any, list[tuple[Any, ...]]]:
    """For each key of `wanted`, its samples' numbers and log2 intensities. A protein's are
    followed by their count of peptides and their evidence."""
    level, numbers = rows.level, rows.samples.with_row_index("number")
    points: dict[Any, list[tuple[Any, ...]]] = {key: [] for key in wanted[level.key]}
    for part in wanted["part"].unique():
        values = rows.values(rows.parts[part]).filter(pl.col(level.key).is_in(list(points)))
        numbered = values.collect().join(numbers, on=level.by).sort("number")
        for row in numbered.with_columns(pl.col("value").round(3)).iter_rows(named=True):
            support = (row["n_peptides"], EVIDENCE[row["evidence"]]) if "evidence" in row else ()
            points[row[level.key]].append((row["number"], row["value"], *support))
    return points


def _elution(start: float, apex: float, end: float) -> tuple[Any, Any]:
    """The exponential-Gaussian hybrid that has this apex and these bounds, with an area of 1."""
    # A peak that the run's end cuts off may have no flank there.
    before, after = (max(side, (end - start) / CURVE_POINTS) for side in (apex - start, end - apex))
    delays = np.linspace(-before, after, CURVE_POINTS)
    shape = np.exp(-BOUND_DEPTH * delays**2 / (before * after + (after - before) * delays))
    return apex + delays, shape / np.trapezoid(shape, delays)
