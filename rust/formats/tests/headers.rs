//! Parts of a spectrum's header that Python does not see.

use std::path::Path;

use mzloom_formats::spectra::{Filter, Header, Reader};

fn headers(name: &str, text: &str) -> Vec<Header> {
    let (path, mut found) = (Path::new(env!("CARGO_TARGET_TMPDIR")).join(name), Vec::new());
    std::fs::write(&path, text).unwrap();
    let reader = Reader::open(&path).unwrap();
    reader
        .for_each(&Filter::default(), |spectrum| spectrum.header, |header| found.push(header))
        .unwrap();
    found
}

fn term(code: u32, value: f64) -> String {
    format!(r#"<cvParam accession="MS:{code}" value="{value}"/>"#)
}

fn mzml(spectra: &[String]) -> String {
    format!("<mzML><spectrum>{}</spectrum></mzML>", spectra.join("</spectrum><spectrum>"))
}

#[test]
fn the_scan_window_spans_what_was_set_and_not_what_was_seen() {
    let window = |lower, upper| {
        format!("<scanWindow>{}{}</scanWindow>", term(1000501, lower), term(1000500, upper))
    };
    let ml = mzml(&[window(500.0, 900.0) + &window(100.0, 600.0), window(0.0, 0.0)]);
    let xml = r#"<mzXML><scan num="1" startMz="100" endMz="900" lowMz="150" highMz="800"/>
        <scan num="2" lowMz="150" highMz="800"/></mzXML>"#;
    for found in [headers("window.mzML", &ml), headers("window.mzXML", xml)] {
        let windows: Vec<_> = found.iter().map(|header| header.scan_window).collect();
        assert_eq!(windows, [Some((100.0, 900.0)), None]);
    }
}

#[test]
fn mobility_is_an_array_or_a_value_but_not_faims() {
    let array = format!("<binaryDataArray>{}</binaryDataArray>", term(1003006, 0.0));
    let text = mzml(&[array, term(1001581, -45.0), term(1002476, 20.0), term(1002815, 1.1)]);
    let found: Vec<_> =
        headers("mobility.mzML", &text).iter().map(|header| header.mobility).collect();
    assert_eq!(found, [true, false, true, true]);
}

#[test]
fn the_sps_masses_of_ms3_are_its_fragments_however_they_are_listed() {
    let precursor = |parent: &str, mz| {
        let window = [(1000827, mz), (1000828, 1.0), (1000829, 1.5)].map(|it| term(it.0, it.1));
        format!(r#"<precursor spectrumRef="{parent}">{}</precursor>"#, window.concat())
    };
    let line = "FTMS + c NSI sps d Full ms3 544.31@cid35.00 428.25@hcd65.00 [110.00-500.00]";
    let head = term(1000511, 3.0) + &format!(r#"<cvParam accession="MS:1000512" value="{line}"/>"#);
    let ml = mzml(&[
        [&*head, &precursor("b", 428.25), &precursor("b", 700.5), &precursor("a", 544.8)].concat(),
        [
            &*head,
            r#"<userParam name="SPS Masses" value="428.25,700.5,"/>"#,
            &precursor("b", 428.25),
        ]
        .concat(),
        head.clone() + &precursor("b", 544.29),
    ]);
    let found = headers("sps.mzML", &ml);
    let masses: Vec<_> = found.iter().map(|header| &header.sps[..]).collect();
    assert_eq!(masses, [&[428.25, 700.5][..], &[428.25, 700.5], &[428.25]]);
    assert_eq!(found[0].parent.as_deref(), Some("b"));
    assert_eq!(found[0].precursor.isolation, Some((427.25, 429.75)));

    let xml = format!(
        r#"<mzXML><scan num="3" msLevel="3" filterLine="{line}">
        <precursorMz precursorScanNum="2" windowWideness="2">428.25</precursorMz>
        <precursorMz>700.5</precursorMz><precursorMz>544.31</precursorMz></scan></mzXML>"#
    );
    let found = &headers("sps.mzXML", &xml)[0];
    assert_eq!((&found.sps[..], found.parent.as_deref()), (&[428.25, 700.5][..], Some("scan=2")));
    assert_eq!(found.precursor.isolation, Some((427.25, 429.25)));
}
