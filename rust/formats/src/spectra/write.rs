//! Spectra written as mzML with other times, for a format that cannot be copied.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use quick_xml::escape::escape;

use super::{Analyzer, Filter, Header, Polarity, Reader, Spectrum};
use crate::{Error, Fault};

const HEAD: &str = r#"<?xml version="1.0" encoding="utf-8"?>
<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">
<cvList count="2">
<cv id="MS" fullName="PSI Mass Spectrometry Ontology" URI="http://purl.obolibrary.org/obo/ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
</cvList>
<fileDescription><fileContent>
<cvParam cvRef="MS" accession="MS:1000294" name="mass spectrum" value=""/>
</fileContent></fileDescription>
<softwareList count="1"><software id="mzloom" version="VERSION">
<cvParam cvRef="MS" accession="MS:1000799" name="custom unreleased software tool" value="mzloom"/>
</software></softwareList>
"#;
const PROCESSING: &str = r#"<dataProcessingList count="1"><dataProcessing id="aligned">
<processingMethod order="1" softwareRef="mzloom">
<cvParam cvRef="MS" accession="MS:1000745" name="retention time alignment" value=""/>
</processingMethod></dataProcessing></dataProcessingList>
"#;
const MZ: &str = r#" unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z""#;
const COUNTS: &str =
    r#" unitCvRef="MS" unitAccession="MS:1000131" unitName="number of detector counts""#;
const SECOND: &str = r#" unitCvRef="UO" unitAccession="UO:0000010" unitName="second""#;
const MILLISECOND: &str = r#" unitCvRef="UO" unitAccession="UO:0000028" unitName="millisecond""#;
const VOLT: &str = r#" unitCvRef="UO" unitAccession="UO:0000218" unitName="volt""#;

/// `times` has a time for each spectrum. With `originals`, each also keeps its time as it was.
pub fn write_mzml(path: &Path, target: &Path, times: &[f64], originals: bool) -> Result<(), Error> {
    let (mut analyzers, headers) =
        (BTreeSet::new(), Filter { surveys: false, fragments: false, ..Filter::default() });
    let started = Reader::open(path)?.for_each(
        &headers,
        |it| it.header.analyzer,
        |it| analyzers.extend(it),
    )?;
    let unwritable = |cause| Error::new(target, None, Fault::Unwritable(cause));
    let mut out = BufWriter::new(File::create(target).map_err(unwritable)?);
    let mut written = out.write_all(head(started, &analyzers, times.len()).as_bytes());
    let as_xml = |spectrum: Spectrum| {
        let time = times.get(spectrum.header.index as usize).copied();
        element(&spectrum, time, spectrum.header.rt.filter(|_| originals))
    };
    Reader::open(path)?.for_each(&Filter::default(), as_xml, |xml| {
        if written.is_ok() {
            written = out.write_all(xml.as_bytes());
        }
    })?;
    let finish = |()| -> io::Result<()> {
        out.write_all(b"</spectrumList></run></mzML>\n")?;
        out.flush()
    };
    written.and_then(finish).map_err(unwritable)
}

fn term(code: u32, name: &str, value: impl std::fmt::Display, unit: &str) -> String {
    format!(r#"<cvParam cvRef="MS" accession="MS:{code}" name="{name}" value="{value}"{unit}/>"#)
}

fn flag(code: u32, name: &str) -> String {
    term(code, name, "", "")
}

fn stated(code: u32, name: &str, value: Option<impl std::fmt::Display>, unit: &str) -> String {
    value.map_or_else(String::new, |value| term(code, name, value, unit))
}

fn head(started: Option<String>, analyzers: &BTreeSet<Analyzer>, count: usize) -> String {
    let configuration = |analyzer: Analyzer| {
        let kind = match analyzer {
            Analyzer::Quad => flag(1000264, "ion trap"),
            Analyzer::Tof => flag(1000084, "time-of-flight"),
            Analyzer::Fticr => {
                flag(1000079, "fourier transform ion cyclotron resonance mass spectrometer")
            }
            Analyzer::Orbitrap => flag(1000484, "orbitrap"),
        };
        format!(
            "<instrumentConfiguration id=\"{}\">{}<componentList count=\"3\">\
             <source order=\"1\">{}</source><analyzer order=\"2\">{kind}</analyzer>\
             <detector order=\"3\">{}</detector></componentList></instrumentConfiguration>\n",
            analyzer.name(),
            flag(1000483, "Thermo Fisher Scientific instrument model"),
            flag(1000008, "ionization type"),
            flag(1000026, "detector type"),
        )
    };
    let configurations: String = analyzers.iter().copied().map(configuration).collect();
    let head = HEAD.replace("VERSION", env!("CARGO_PKG_VERSION"));
    let default = analyzers.last().unwrap_or(&Analyzer::Orbitrap).name();
    let started = started.map_or_else(String::new, |time| format!(r#" startTimeStamp="{time}""#));
    format!(
        "{head}<instrumentConfigurationList count=\"{}\">\n{configurations}\
         </instrumentConfigurationList>\n{PROCESSING}\
         <run id=\"run\" defaultInstrumentConfigurationRef=\"{default}\"{started}>\n\
         <spectrumList count=\"{count}\" defaultDataProcessingRef=\"aligned\">\n",
        analyzers.len()
    )
}

fn element(spectrum: &Spectrum, time: Option<f64>, original: Option<f64>) -> String {
    let Spectrum { header, mz, intensity } = spectrum;
    let (index, id, length) = (header.index, escape(&header.id), mz.len());
    let analyzer = header.analyzer.unwrap_or(Analyzer::Orbitrap).name();
    let window = header.scan_window.map(|(lower, upper)| {
        format!(
            "<scanWindowList count=\"1\"><scanWindow>{}{}</scanWindow></scanWindowList>",
            term(1000501, "scan window lower limit", lower, MZ),
            term(1000500, "scan window upper limit", upper, MZ)
        )
    });
    let original = original
        .map(|rt| format!(r#"<userParam name="original_RT" type="xsd:double" value="{rt}"/>"#));
    let array = |bytes: Vec<u8>, content: String, precision: String| {
        let text = base64_simd::STANDARD.encode_to_string(bytes);
        format!(
            "<binaryDataArray encodedLength=\"{}\">{content}{precision}{}<binary>{text}</binary>\
             </binaryDataArray>",
            text.len(),
            flag(1000576, "no compression")
        )
    };
    [
        format!(r#"<spectrum index="{index}" id="{id}" defaultArrayLength="{length}">"#),
        term(1000511, "ms level", header.level, ""),
        match header.level {
            1 => flag(1000579, "MS1 spectrum"),
            _ => flag(1000580, "MSn spectrum"),
        },
        match header.profile {
            Some(true) => flag(1000128, "profile spectrum"),
            _ => flag(1000127, "centroid spectrum"),
        },
        match header.polarity {
            Some(Polarity::Positive) => flag(1000130, "positive scan"),
            Some(Polarity::Negative) => flag(1000129, "negative scan"),
            None => String::new(),
        },
        stated(1000285, "total ion current", header.total_ion_current, ""),
        stated(1001581, "FAIMS compensation voltage", header.faims_cv, VOLT),
        original.unwrap_or_default(),
        format!(r#"<scanList count="1">{}"#, flag(1000795, "no combination")),
        format!(r#"<scan instrumentConfigurationRef="{analyzer}">"#),
        stated(1000016, "scan start time", time, SECOND),
        stated(1000927, "ion injection time", header.injection_time, MILLISECOND),
        stated(1000800, "mass resolving power", header.resolution, ""),
        window.unwrap_or_default() + "</scan></scanList>",
        precursors(header),
        r#"<binaryDataArrayList count="2">"#.to_owned(),
        array(
            mz.iter().flat_map(|value| value.to_le_bytes()).collect(),
            term(1000514, "m/z array", "", MZ),
            flag(1000523, "64-bit float"),
        ),
        array(
            intensity.iter().flat_map(|value| value.to_le_bytes()).collect(),
            term(1000515, "intensity array", "", COUNTS),
            flag(1000521, "32-bit float"),
        ),
        "</binaryDataArrayList></spectrum>\n".to_owned(),
    ]
    .concat()
}

/// The precursor, and one more for each other SPS mass, as converters write them.
fn precursors(header: &Header) -> String {
    let Some(mz) = header.precursor.mz else { return String::new() };
    let parent = header.parent.as_ref().map(|id| format!(r#" spectrumRef="{}""#, escape(id)));
    let parent = parent.unwrap_or_default();
    let one = |mz: f64, isolation: Option<(f64, f64)>, charge: Option<i32>| {
        let isolation = isolation.map(|(lower, upper)| {
            let half = (upper - lower) / 2.0;
            format!(
                "<isolationWindow>{}{}{}</isolationWindow>",
                term(1000827, "isolation window target m/z", lower + half, MZ),
                term(1000828, "isolation window lower offset", half, MZ),
                term(1000829, "isolation window upper offset", half, MZ)
            )
        });
        format!(
            "<precursor{parent}>{}<selectedIonList count=\"1\"><selectedIon>{}{}</selectedIon>\
             </selectedIonList><activation>{}</activation></precursor>",
            isolation.unwrap_or_default(),
            term(1000744, "selected ion m/z", mz, MZ),
            stated(1000041, "charge state", charge, ""),
            header.activation.terms().map(|it| flag(it.0, it.1)).collect::<String>(),
        )
    };
    let first = one(mz, header.precursor.isolation, header.precursor.charge);
    let others = header.sps.iter().skip(1).map(|&mz| one(mz, None, None));
    let all: Vec<_> = std::iter::once(first).chain(others).collect();
    format!(r#"<precursorList count="{}">{}</precursorList>"#, all.len(), all.concat())
}
