"""Small mzML and mzXML files in any encoding, written from the specifications."""

import base64
import zlib
from dataclasses import dataclass

import numpy as np


@dataclass
class Scan:
    rt: float
    mz: object
    intensity: object
    level: int = 1
    polarity: str = "+"
    precursor: tuple | None = None
    faims_cv: float | None = None
    sps: tuple = ()
    activation: tuple = ()


def term(code, value="", extra=""):
    return f'<cvParam cvRef="MS" accession="MS:{code}" name="" value="{value}"{extra}/>'


def encode(values, dtype, compress):
    raw = np.asarray(values, dtype).tobytes()
    return base64.b64encode(zlib.compress(raw, 1) if compress else raw).decode()


def mzml(scans, bits=64, compress=False, minutes=False, groups=False, indexed=False):
    encoding = term(1000523 if bits == 64 else 1000521) + term(1000574 if compress else 1000576)
    header = f'<referenceableParamGroup id="arrays">{encoding}</referenceableParamGroup>'
    encoding = '<referenceableParamGroupRef ref="arrays"/>' if groups else encoding
    unit = ' unitAccession="UO:0000031"' if minutes else ' unitAccession="UO:0000010"'
    spectra = []
    for index, scan in enumerate(scans):
        params = (
            term(1000511, scan.level)
            + {"+": term(1000130), "-": term(1000129), "": ""}[scan.polarity]
        )
        params += "" if scan.faims_cv is None else term(1001581, scan.faims_cv)
        time = term(1000016, scan.rt / (60 if minutes else 1), unit)
        params += f"<scanList><scan>{time}</scan></scanList>"
        if scan.precursor:
            ion = term(1000744, scan.precursor[0]) + term(1000041, scan.precursor[1])
            half = "".join(term(1000828, it) + term(1000829, it) for it in scan.precursor[2:])
            how = "".join(map(term, scan.activation))
            params += f"<precursor>{half}<selectedIon>{ion}</selectedIon>{how}</precursor>"
        params += "".join(f"<precursor>{term(1000827, mz)}</precursor>" for mz in scan.sps)
        for code, values in ((1000514, scan.mz), (1000515, scan.intensity)):
            binary = f"<binary>{encode(values, f'<f{bits // 8}', compress)}</binary>"
            params += f"\n<binaryDataArray>{encoding}{term(code)}{binary}</binaryDataArray>"
        spectra.append(
            f'<spectrum index="{index}" id="scan={index + 1}" defaultArrayLength="{len(scan.mz)}">'
            f"{params}</spectrum>\n"
        )
    text = f"<mzML>{header}<run><spectrumList>\n{''.join(spectra)}</spectrumList></run></mzML>"
    text = (
        f"<indexedmzML>{text}<indexListOffset>0</indexListOffset></indexedmzML>"
        if indexed
        else text
    )
    return '<?xml version="1.0" encoding="utf-8"?>\n' + text


def mzxml(scans, bits=64, compress=False, nested=False):
    parts, is_open = [], False
    for index, scan in enumerate(scans):
        if is_open and scan.level == 1:
            parts.append("</scan>")
        pairs = encode(np.column_stack([scan.mz, scan.intensity]), f">f{bits // 8}", compress)
        parts.append(
            f'<scan num="{index + 1}" msLevel="{scan.level}" peaksCount="{len(scan.mz)}" '
            f'polarity="{scan.polarity}" retentionTime="PT{scan.rt:.6f}S">'
        )
        if scan.precursor:
            parts.append(
                '<precursorMz precursorCharge="{1}">{0}</precursorMz>'.format(*scan.precursor)
            )
        kind = "zlib" if compress else "none"
        parts.append(f'<peaks precision="{bits}" compressionType="{kind}">{pairs}</peaks>')
        if nested and scan.level == 1:
            is_open = True
        else:
            parts.append("</scan>\n")
    return f"<mzXML><msRun>{''.join(parts)}{'</scan>' * is_open}</msRun></mzXML>"
