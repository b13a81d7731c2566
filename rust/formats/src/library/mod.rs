//! Spectral libraries in MSP or MGF, from text that arrives in pieces.
//!
//! MSP does not mark where an entry ends. Writers may leave out the blank line between entries,
//! begin with any field, or put fields after the peaks. So an entry goes on until a name, a
//! precursor or peaks come a second time, and only then is the next one's first line chosen.

mod fields;
mod peaks;

use std::mem::take;

use fields::{Field, Kind, is_missing, ms_level, precursor};
use peaks::{Peak, read_peaks};

/// Fields and peaks of one entry, which is held whole. A profile spectrum has a tenth as many.
const MAX_ENTRY_SIZE: usize = 5_000_000;

/// Why the whole library is refused, with the line in which the entry begins.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("line {0}: the file ends within this entry. Copy it again.")]
    Truncated(u64),
    #[error(
        "line {0}: the file ends within this entry, which has {1} peaks, and states {2}. Copy it again."
    )]
    MissingPeaks(u64, usize, usize),
    #[error(
        "line {0}: this entry is beyond the limit of 5 million fields and peaks. Check that it is the file you meant."
    )]
    TooLarge(u64),
}

/// An MS2 spectrum. A text that the library does not give is empty.
#[derive(Debug)]
pub struct Entry {
    pub line: u64,
    pub name: String,
    pub formula: String,
    pub adduct: String,
    pub mode: String,
    pub charge: String,
    pub precursor_mz: f64,
    /// Where its peaks end among those of the piece.
    pub end: usize,
}

/// An entry that cannot be used.
#[derive(Debug)]
pub struct Skipped {
    /// Words that follow "3 entries".
    pub reason: &'static str,
    /// Its line, and what more there is to say of it.
    pub place: String,
}

/// The entries that a piece of text completes.
#[derive(Debug, Default)]
pub struct Piece {
    pub entries: Vec<Entry>,
    pub peaks: Vec<Peak>,
    pub skipped: Vec<Skipped>,
}

/// The entry that is being read.
#[derive(Default)]
struct Draft {
    /// Of its BEGIN IONS.
    begin: Option<u64>,
    fields: Vec<Field>,
    peaks: Vec<Peak>,
    doubtful: Vec<Peak>,
    /// R writes an empty spectrum as the one peak "NA NA".
    missing_peaks: usize,
    /// How many fields come before the peaks, once these have begun.
    header: Option<usize>,
    /// The first line that should have been a peak.
    unreadable: Option<String>,
}

impl Draft {
    fn values(&self, kind: Kind) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(move |field| field.kind == kind && !field.value.is_empty())
    }

    fn value(&self, kind: Kind) -> &str {
        self.values(kind).min_by_key(|field| field.rank).map_or("", |field| &field.value)
    }

    fn stated_peaks(&self) -> Option<usize> {
        self.value(Kind::PeakCount).parse().ok()
    }

    fn is_entry(&self) -> bool {
        let is_own = |field: &Field| matches!(field.kind, Kind::Name | Kind::Precursor);
        self.begin.is_some() || self.header.is_some() || self.fields.iter().any(is_own)
    }

    /// If `field` shows that another MSP entry has begun: how many fields are surely this one's.
    fn repeats(&self, field: &Field) -> Option<usize> {
        if !matches!(field.kind, Kind::Name | Kind::Precursor | Kind::PeakCount) {
            return None;
        }
        let at = self.fields.iter().rposition(|earlier| earlier.key == field.key)?;
        let is_restated = field.kind == Kind::Precursor && self.fields[at].value == field.value;
        (self.header.is_some() || !is_restated).then(|| self.header.unwrap_or(0).max(at + 1))
    }

    /// Where the next entry begins among the fields from `own` on: at the field that this one began
    /// with, or at a blank line before that. Without either, fields after the peaks are the next's.
    fn next_begins(&self, own: usize) -> usize {
        let (first, last) = (self.fields[0].key, self.fields.len() - 1);
        let alike = (own..=last).rfind(|&at| self.fields[at].key == first);
        let blank = (own..=alike.unwrap_or(last)).rfind(|&at| self.fields[at].follows_blank);
        blank.or(alike).unwrap_or(if self.header.is_some() { own } else { last })
    }
}

#[derive(Default)]
pub struct Reader {
    line: u64,
    follows_blank: bool,
    draft: Draft,
    /// What an MGF file says of all its entries, before the first.
    shared: Draft,
    piece: Piece,
}

impl Reader {
    /// `text` is whole lines.
    pub fn read(&mut self, text: &str) -> Result<Piece, Refusal> {
        let mut start = 0;
        let unended = (!text.is_empty() && !text.ends_with('\n')).then_some(text.len());
        for end in memchr::memchr_iter(b'\n', text.as_bytes()).chain(unended) {
            self.line += 1;
            let line = text[start..end].trim_ascii();
            start = end + 1;
            match line.as_bytes().first() {
                None => self.follows_blank = true,
                Some(b'#' | b';' | b'!' | b'/') => {}
                Some(first) => {
                    self.read_line(line, first.is_ascii_alphabetic());
                    self.follows_blank = false;
                }
            }
            let Draft { fields, peaks, doubtful, .. } = &self.draft;
            if fields.len() + peaks.len() + doubtful.len() > MAX_ENTRY_SIZE {
                return Err(Refusal::TooLarge(self.first_line()));
            }
        }
        Ok(take(&mut self.piece))
    }

    /// The last entry, at the end of the file.
    pub fn finish(&mut self) -> Result<Piece, Refusal> {
        let (line, draft) = (self.first_line(), &self.draft);
        let found = draft.peaks.len() + draft.doubtful.len() + draft.missing_peaks;
        if draft.begin.is_some() {
            return Err(Refusal::Truncated(line));
        }
        if let Some(stated) = draft.stated_peaks().filter(|&stated| found > 0 && found < stated) {
            return Err(Refusal::MissingPeaks(line, found, stated));
        }
        self.close(Vec::new());
        Ok(take(&mut self.piece))
    }

    fn first_line(&self) -> u64 {
        self.draft.begin.or(self.draft.fields.first().map(|field| field.line)).unwrap_or(self.line)
    }

    fn read_line(&mut self, line: &str, is_text: bool) {
        if !is_text {
            self.read_peaks(line);
        } else if let Some(field) = Field::read(line, self.line, self.follows_blank) {
            self.add_field(field);
        } else if line.eq_ignore_ascii_case("BEGIN IONS") {
            if let Some(begin) = self.draft.begin {
                self.skip("without END IONS", format!("line {begin}"));
            } else if self.draft.header.is_some() {
                self.close(Vec::new());
            } else if !self.draft.fields.is_empty() {
                self.shared = take(&mut self.draft);
            }
            self.draft = Draft { begin: Some(self.line), ..Draft::default() };
        } else if line.eq_ignore_ascii_case("END IONS") {
            self.close(Vec::new());
        } else if line.split_ascii_whitespace().all(is_missing) {
            self.read_peaks(line);
        } else if self.draft.header.is_some() {
            // Among the fields, such a line is the rest of a comment.
            self.note_unreadable(line);
        }
    }

    fn add_field(&mut self, field: Field) {
        let own = self.draft.begin.is_none().then(|| self.draft.repeats(&field)).flatten();
        let is_count = field.kind == Kind::PeakCount;
        self.draft.fields.push(field);
        if let Some(own) = own {
            let next = self.draft.fields.split_off(self.draft.next_begins(own));
            self.close(next);
        }
        if is_count && self.draft.peaks.is_empty() {
            self.draft.header = Some(self.draft.fields.len());
        }
    }

    fn read_peaks(&mut self, line: &str) {
        let draft = &mut self.draft;
        let (count, doubtful) = (draft.peaks.len(), draft.doubtful.len());
        if read_peaks(line, &mut draft.peaks, &mut draft.doubtful) {
            let has_fields_since = |&header: &usize| header < draft.fields.len() && count > 0;
            if let Some(own) = draft.header.filter(has_fields_since)
                && draft.begin.is_none()
            {
                let peaks = (draft.peaks.split_off(count), draft.doubtful.split_off(doubtful));
                let next = draft.fields.split_off(draft.next_begins(own));
                self.close(next);
                (self.draft.peaks, self.draft.doubtful) = peaks;
            }
        } else if line.split_ascii_whitespace().next_back().is_some_and(is_missing) {
            draft.missing_peaks += 1;
        } else {
            return self.note_unreadable(line);
        }
        self.draft.header = Some(self.draft.fields.len());
    }

    fn note_unreadable(&mut self, line: &str) {
        self.draft.unreadable.get_or_insert_with(|| {
            format!("line {}, \"{}\"", self.line, line.chars().take(40).collect::<String>())
        });
    }

    fn skip(&mut self, reason: &'static str, place: String) {
        self.piece.skipped.push(Skipped { reason, place });
    }

    /// Ends the entry, and begins another with the fields `next`.
    fn close(&mut self, next: Vec<Field>) {
        let line = self.first_line();
        let mut draft =
            std::mem::replace(&mut self.draft, Draft { fields: next, ..Draft::default() });
        if !draft.is_entry() {
            return;
        }
        let stated = draft.stated_peaks();
        if stated == Some(draft.peaks.len() + draft.doubtful.len()) {
            draft.peaks.append(&mut draft.doubtful);
        }
        let found = draft.peaks.len() + draft.missing_peaks;
        let level = draft.values(Kind::Level).find_map(|field| ms_level(&field.value));
        let stated_mz = draft.values(Kind::Precursor).chain(draft.values(Kind::Parent));
        let mz = stated_mz.filter_map(|field| Some((field.rank, precursor(&field.value)?)));
        let mz = mz.min_by_key(|found| found.0).map(|found| found.1);

        if level.is_some_and(|level| level != 2) {
            self.skip("of another MS level than 2", format!("line {line}"));
        } else if let Some(place) = draft.unreadable.take().filter(|_| stated != Some(found)) {
            self.skip("with a line that is neither a field nor a peak", place);
        } else if !draft.peaks.iter().any(|&(mz, intensity)| mz > 0.0 && intensity > 0.0) {
            self.skip("without peaks", format!("line {line}"));
        } else if let Some(stated) = stated.filter(|&stated| stated != found) {
            let place = format!("line {line}, which has {found} peaks, and states {stated}");
            self.skip("with a wrong number of peaks", place);
        } else if let Some(precursor_mz) = mz {
            let own_or_shared = |kind| match draft.value(kind) {
                "" => self.shared.value(kind).to_owned(),
                own => own.to_owned(),
            };
            self.piece.peaks.extend(&draft.peaks);
            self.piece.entries.push(Entry {
                line,
                name: draft.value(Kind::Name).to_owned(),
                formula: draft.value(Kind::Formula).to_owned(),
                adduct: draft.value(Kind::Adduct).to_owned(),
                mode: own_or_shared(Kind::Mode),
                charge: own_or_shared(Kind::Charge),
                precursor_mz,
                end: self.piece.peaks.len(),
            });
        } else {
            self.skip("without a precursor m/z", format!("line {line}"));
        }
    }
}
