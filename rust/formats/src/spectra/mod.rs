//! Spectra from Thermo .raw, and from mzML, mzXML and MGF, plain or under gzip or bzip2.
//!
//! The threads of the rayon pool take turns to parse a few spectra, and decode their arrays while
//! the next thread parses. Results arrive in file order. An XML file's index is never
//! consulted, so a missing or wrong one does no harm.
//!
//! ```
//! use mzloom_formats::spectra::{Filter, Reader};
//!
//! let path = std::env::temp_dir().join("mzloom-doc-example.mzXML");
//! std::fs::write(&path, r#"<mzXML><msRun><scan num="1" msLevel="1" retentionTime="PT1M">
//!     <peaks precision="32">Q8gAAEEgAAA=</peaks></scan></msRun></mzXML>"#)?;
//! let mut spectra = Vec::new();
//! Reader::open(&path)?.for_each(&Filter::default(), |s| s, |s| spectra.push(s))?;
//! assert_eq!((spectra[0].header.rt, spectra[0].mz[0]), (Some(60.0), 400.0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod binary;
mod mgf;
mod mzml;
mod mzxml;
mod numpress;
mod record;
mod summary;
mod terms;
mod thermo;
mod write;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use self::binary::Array;
use self::binary::Arrays;
pub(crate) use self::mzxml::duration_seconds;
pub use self::record::{Activation, Analyzer, Filter, Header, Polarity, Precursor, Spectrum};
pub use self::summary::{Summary, summarize};
pub(crate) use self::terms::{describes_encoding, seconds_per_unit};
pub use self::write::write_mzml;
use crate::limits::Limit;
use crate::xml::Document;
use crate::{Error, Fault, ordered, source};

pub const THERMO_FORMAT: &str = "Thermo RAW";
const EXPECTED: &str = "an mzML, mzXML or Thermo .raw file";
/// Encoded bytes a batch: enough to share among threads, few enough to stay in cache.
const BATCH_BYTES: usize = 256 << 10;
/// Spectra a batch, for those that have few bytes or whose arrays are skipped.
const BATCH_SPECTRA: usize = 64;

/// A spectrum whose arrays are not decoded yet.
#[derive(Default)]
struct Encoded {
    header: Header,
    arrays: Arrays,
}

enum Parser {
    MzMl(Document, Box<mzml::Parser>),
    MzXml(Document, Box<mzxml::Parser>),
    Mgf(mgf::Parser),
    Thermo(Box<thermo::Parser>),
}

pub struct Reader {
    path: PathBuf,
    parser: Parser,
    most_spectra: Limit,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let error = |fault| Error::new(path, None, fault);
        let mut source = source::open(path).map_err(error)?;
        let head = source::head(&mut source).map_err(error)?;
        let reader =
            |parser| Self { path: path.to_owned(), parser, most_spectra: Limit::spectra(path) };
        if thermo::starts(&head) {
            let parser = thermo::Parser::open(path).map_err(error)?;
            return Ok(reader(Parser::Thermo(Box::new(parser))));
        }
        if mgf::starts(&head) {
            return Ok(reader(Parser::Mgf(mgf::Parser::new(source))));
        }
        let is_raw = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("raw"));
        let document = Document::new(path, source, EXPECTED).map_err(|cause| match is_raw {
            true => error(Fault::Thermo("it does not begin as Thermo's files do".to_owned())),
            false => cause,
        })?;
        let parser = match document.root().name() {
            "mzML" | "indexedmzML" => Parser::MzMl(document, Box::default()),
            "mzXML" | "msRun" => Parser::MzXml(document, Box::default()),
            _ => return Err(document.wrong_format(EXPECTED)),
        };
        Ok(reader(parser))
    }

    pub fn format(&self) -> &'static str {
        match self.parser {
            Parser::MzMl(..) => "mzML",
            Parser::MzXml(..) => "mzXML",
            Parser::Mgf(_) => "MGF",
            Parser::Thermo(_) => THERMO_FORMAT,
        }
    }

    /// When the run began, in ISO 8601, if what has been read so far says so.
    fn started(&self) -> Option<String> {
        match &self.parser {
            Parser::MzMl(_, parser) => parser.started.clone(),
            Parser::Thermo(parser) => parser.started(),
            Parser::MzXml(..) | Parser::Mgf(_) => None,
        }
    }

    /// When the run began, without reading more than its first spectrum.
    pub fn start_time(mut self) -> Result<Option<String>, Error> {
        self.next_encoded(&Filter::default())?;
        Ok(self.started())
    }

    /// Pass each spectrum that the filter keeps through `map`, in parallel, then to `sink` in
    /// order. Returns when the run began, if the file says so.
    pub fn for_each<T: Send>(
        mut self,
        filter: &Filter,
        map: impl Fn(Spectrum) -> T + Sync,
        mut sink: impl FnMut(T) + Send,
    ) -> Result<Option<String>, Error> {
        if let Parser::MzMl(_, parser) = &mut self.parser {
            parser.filter = filter.clone();
        }
        let path = self.path.clone();
        let (most_points, points) = (Limit::points(&path), AtomicU64::new(0));
        let decode = |Encoded { header, arrays }| {
            let (mz, intensity) =
                arrays.decode().map_err(|fault| Error::new(&path, Some(header.place()), fault))?;
            let count = mz.len() as u64;
            // No place, since the spectrum that crosses the limit depends on the threads.
            let counted = most_points.check(points.fetch_add(count, Ordering::Relaxed) + count);
            counted.map_err(|fault| Error::new(&path, None, fault))?;
            Ok(map(Spectrum { header, mz, intensity }.tidy(filter)))
        };
        let batches = std::iter::from_fn(|| match self.next_batch(filter) {
            Ok(batch) if batch.is_empty() => None,
            other => Some(other),
        });
        let decode_all =
            |batch: Vec<Encoded>| batch.into_iter().map(decode).collect::<Result<Vec<T>, Error>>();
        ordered::try_for_each(batches, decode_all, |items| items.into_iter().for_each(&mut sink))?;
        Ok(self.started())
    }

    fn next_batch(&mut self, filter: &Filter) -> Result<Vec<Encoded>, Error> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES && batch.len() < BATCH_SPECTRA {
            let Some(mut spectrum) = self.next_encoded(filter)? else { break };
            let counted = self.most_spectra.check(u64::from(spectrum.header.index) + 1);
            counted.map_err(|fault| Error::new(&self.path, None, fault))?;
            spectrum.header.tidy();
            if filter.keeps(&spectrum.header) {
                if !filter.wants_points(&spectrum.header) {
                    spectrum.arrays = Arrays::default();
                }
                bytes += spectrum.arrays.text_len();
                batch.push(spectrum);
            }
        }
        Ok(batch)
    }

    fn next_encoded(&mut self, filter: &Filter) -> Result<Option<Encoded>, Error> {
        loop {
            let (more, finished) = match &mut self.parser {
                Parser::MzMl(document, parser) => {
                    (document.step(&mut **parser)?, parser.finished.take())
                }
                Parser::MzXml(document, parser) => match parser.finished.pop_front() {
                    None => (document.step(&mut **parser)?, None),
                    finished => (true, finished),
                },
                Parser::Thermo(parser) => {
                    let found = parser.next(filter);
                    return found
                        .map_err(|fault| Error::new(&self.path, Some(parser.place()), fault));
                }
                Parser::Mgf(parser) => {
                    let found = parser.next();
                    return found
                        .map_err(|fault| Error::new(&self.path, Some(parser.place()), fault));
                }
            };
            if finished.is_some() || !more {
                return Ok(finished);
            }
        }
    }
}
