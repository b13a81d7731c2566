//! The fields of a library's entry that are used, under the names that their writers give them.

use memchr::memmem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Name,
    Formula,
    Adduct,
    Precursor,
    /// NIST's older way to state a precursor: `Parent=` within the comment.
    Parent,
    Mode,
    Charge,
    Level,
    PeakCount,
    Other,
}

/// In lower case and without separators. Of an entry's fields of one kind, the first here counts.
const KEYS: [(&str, Kind); 26] = [
    ("name", Kind::Name),
    ("compoundname", Kind::Name),
    ("compound", Kind::Name),
    ("metabolite", Kind::Name),
    ("title", Kind::Name),
    ("formula", Kind::Formula),
    ("molecularformula", Kind::Formula),
    ("chemicalformula", Kind::Formula),
    ("adduct", Kind::Adduct),
    ("precursortype", Kind::Adduct),
    ("adductionname", Kind::Adduct),
    ("ion", Kind::Adduct),
    ("precursormz", Kind::Precursor),
    ("pepmass", Kind::Precursor),
    ("selectedionmz", Kind::Precursor),
    ("comment", Kind::Parent),
    ("comments", Kind::Parent),
    ("ionmode", Kind::Mode),
    ("ionpolarity", Kind::Mode),
    ("polarity", Kind::Mode),
    ("charge", Kind::Charge),
    ("mslevel", Kind::Level),
    ("spectrumtype", Kind::Level),
    ("mstype", Kind::Level),
    ("numpeaks", Kind::PeakCount),
    ("numberofpeaks", Kind::PeakCount),
];
/// Bytes of a key that tell it from others.
const KEY_BYTES: usize = 24;
const MISSING: [&str; 6] = ["", "na", "n/a", "nan", "null", "none"];

#[derive(Clone, Debug)]
pub struct Field {
    pub key: [u8; KEY_BYTES],
    pub kind: Kind,
    /// Its place in `KEYS`.
    pub rank: usize,
    /// Empty if it is missing or of no use.
    pub value: String,
    pub line: u64,
    pub follows_blank: bool,
}

impl Field {
    /// From `key: value` or `key=value`.
    pub fn read(text: &str, line: u64, follows_blank: bool) -> Option<Self> {
        let (written, value) = text.split_at(memchr::memchr2(b':', b'=', text.as_bytes())?);
        let (mut key, mut length) = ([0; KEY_BYTES], 0);
        for byte in written.bytes().filter(u8::is_ascii_alphanumeric).take(KEY_BYTES) {
            key[length] = byte.to_ascii_lowercase();
            length += 1;
        }
        let rank = KEYS.iter().position(|known| known.0.as_bytes() == &key[..length]);
        let kind = rank.map_or(Kind::Other, |rank| KEYS[rank].1);
        let value = match kind {
            Kind::Other => "",
            Kind::Parent => parent(value).unwrap_or(""),
            _ => value[1..].trim_ascii(),
        };
        let value = if is_missing(value) { "" } else { value }.to_owned();
        Some(Self { key, kind, rank: rank.unwrap_or(KEYS.len()), value, line, follows_blank })
    }
}

pub fn is_missing(text: &str) -> bool {
    MISSING.iter().any(|missing| text.eq_ignore_ascii_case(missing))
}

fn parent(comment: &str) -> Option<&str> {
    const WORD: &str = "Parent=";
    let start = memmem::find(comment.as_bytes(), WORD.as_bytes())? + WORD.len();
    comment[start..].split([' ', '"', ';']).next()
}

/// From the likes of 3, MS3 and MS. MS-DIAL's spectrum type is "Centroid", which says nothing.
pub fn ms_level(text: &str) -> Option<u32> {
    match text.to_ascii_lowercase().as_str() {
        "ms" => Some(1),
        "ms/ms/ms" => Some(3),
        text => {
            text.trim_start_matches(['m', 's', '^', ' ']).parse().ok().filter(|&level| level > 0)
        }
    }
}

/// MGF may give an intensity after it. The several precursors of an MSn spectrum are not one.
pub fn precursor(text: &str) -> Option<f64> {
    let mz: f64 = text.split_ascii_whitespace().next()?.replace(',', ".").parse().ok()?;
    (mz > 0.0 && mz.is_finite()).then_some(mz)
}
