//! Reading a file, and the two inflate libraries on one of its arrays.

use std::fmt::Write as _;
use std::io::Read;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use libdeflater::{CompressionLvl, Compressor, Decompressor};
use mzloom_formats::spectra::summarize;

const POINTS: usize = 20_000;

fn deflated_mz() -> Vec<u8> {
    let raw: Vec<u8> =
        (0..POINTS).flat_map(|i| (350.0 + (i as f64).powf(1.3) / 370.0).to_le_bytes()).collect();
    let mut deflated = vec![0; 2 * raw.len()];
    let size =
        Compressor::new(CompressionLvl::default()).zlib_compress(&raw, &mut deflated).unwrap();
    deflated.truncate(size);
    deflated
}

fn inflate(criterion: &mut Criterion) {
    let (deflated, mut out) = (deflated_mz(), vec![0; 8 * POINTS]);
    let mut group = criterion.benchmark_group("inflate");
    group.throughput(Throughput::Bytes(out.len() as u64));
    let mut inflater = Decompressor::new();
    group.bench_function("libdeflate", |bench| {
        bench.iter(|| inflater.zlib_decompress(&deflated, &mut out).unwrap())
    });
    group.bench_function("zlib-rs", |bench| {
        bench
            .iter(|| flate2::bufread::ZlibDecoder::new(&deflated[..]).read_exact(&mut out).unwrap())
    });
}

fn read(criterion: &mut Criterion) {
    let binary = base64_simd::STANDARD.encode_to_string(deflated_mz());
    let term = |code: u32| {
        format!("<cvParam cvRef=\"MS\" accession=\"MS:{code}\" name=\"term\" value=\"1\"/>\n")
    };
    let array = |code| {
        format!(
            "<binaryDataArray>{}<binary>{binary}</binary></binaryDataArray>",
            [1000523, 1000574, code].map(term).concat()
        )
    };
    let mut text = "<mzML><run>".to_owned();
    for scan in 0..50 {
        let body = term(1000511).repeat(20) + &array(1000514) + &array(1000515);
        write!(text, "<spectrum id=\"{scan}\" defaultArrayLength=\"{POINTS}\">{body}</spectrum>")
            .unwrap();
    }
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("bench.mzML");
    std::fs::write(&path, text + "</run></mzML>").unwrap();
    let mut group = criterion.benchmark_group("read");
    group.throughput(Throughput::Bytes(path.metadata().unwrap().len()));
    group.bench_function("mzML", |bench| bench.iter(|| summarize(&path).unwrap()));
}

criterion_group!(benches, inflate, read);
criterion_main!(benches);
