"""Simulated runs as mzML."""

from pathlib import Path

import numpy as np
from psims.controlled_vocabulary import OBOCache
from psims.mzml import MzMLWriter

from mzloom import __version__
from mzloom.demo.simulate import Method, SimulatedRun

_ANALYZERS = {
    "orbitrap": "MS:1000484",
    "tof": "MS:1000084",
    "fticr": "MS:1000079",
    "quad": "MS:1000081",
}
# Left to itself, psims downloads its vocabularies.
_BUNDLED_VOCABULARIES = OBOCache(enabled=False, use_remote=False)


def write_mzml(path: Path, run: SimulatedRun, method: Method) -> None:
    with (
        path.open("wb") as file,
        MzMLWriter(file, close=False, vocabulary_resolver=_BUNDLED_VOCABULARIES) as out,
    ):
        out.controlled_vocabularies()
        out.file_description(["MS1 spectrum"])
        tool = {"custom unreleased software tool": "mzloom demo"}
        out.software_list([{"id": "mzloom", "version": __version__, "params": [tool]}])
        parts = [
            out.Source(1, ["electrospray ionization"]),
            out.Analyzer(2, [_ANALYZERS[method.analyzer]]),
            out.Detector(3, ["inductive detector"]),
        ]
        out.instrument_configuration_list(
            [out.InstrumentConfiguration("simulated", parts, ["instrument model"])]
        )
        step = out.ProcessingMethod(1, "mzloom", ["Conversion to mzML"])
        out.data_processing_list([out.DataProcessing([step], id="simulation")])
        with out.run(id="simulated_run"), out.spectrum_list(len(run.scans)):
            for number, (time, mz, intensity) in enumerate(run.scans, 1):
                out.write_spectrum(
                    mz,
                    intensity,
                    id=f"scan={number}",
                    centroided=not method.profile,
                    scan_start_time=time / 60,
                    params=["MS1 spectrum", {"ms level": 1}],
                    encoding={"m/z array": np.float64, "intensity array": np.float32},
                )
