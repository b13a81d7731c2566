//! What can be wrong with an input file, worded for the person who has to mend it.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

/// The factor of [`Fault::UnpacksTooFar`]. Real files unpack to a few tens of times their size at
/// most.
pub(crate) const MAX_UNPACKING: u64 = 500;
/// A message quotes so many characters of a bad value, which may be megabytes long.
const MAX_QUOTED_CHARS: usize = 60;

/// A fault, with the file and the place in it where it was found.
#[derive(Debug)]
pub struct Error {
    pub path: PathBuf,
    pub place: Option<String>,
    pub fault: Fault,
}

impl Error {
    pub(crate) fn new(path: &Path, place: Option<String>, fault: Fault) -> Self {
        Self { path: path.to_owned(), place, fault }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(place) = &self.place {
            write!(f, ", {place}")?;
        }
        write!(f, ": {}", self.fault)?;
        if let Fault::Thermo(_) | Fault::DamagedThermo(_) = self.fault {
            write!(f, r#" msconvert "{}" --mzML --zlib"#, self.path.display())?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

/// The cause of an [`Error`]. Each message ends with what to do.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("cannot be read ({0}). Check the path and its permissions.")]
    Unreadable(io::Error),
    #[error("cannot be written ({0}). Check the folder and the free space.")]
    Unwritable(io::Error),
    #[error("the file is empty. Copy or convert it again.")]
    Empty,
    #[error(
        "the file is truncated: it ends before its last element closes. Copy or convert it again."
    )]
    Truncated,
    #[error("the compressed stream is damaged ({0}). Copy or compress the file again.")]
    DamagedArchive(String),
    #[error(
        "it unpacks to more than {MAX_UNPACKING} times its size, so it is probably damaged. \
         If it is sound, unpack it first."
    )]
    UnpacksTooFar,
    #[error("the file is {0}, which is not read. {1}.")]
    Wrapped(&'static str, &'static str),
    #[error("a second document follows the first. Keep each in a file of its own.")]
    SecondDocument,
    #[error("this is not {expected}: {found}. Check that it is the file you meant.")]
    WrongFormat { expected: &'static str, found: String },
    #[error("the XML is malformed ({0}). Copy or convert the file again.")]
    Malformed(String),
    #[error(
        "{name} is \"{value}\", which is not {expected}. Write the file again from its source."
    )]
    BadValue { name: String, value: String, expected: &'static str },
    #[error("{0} is missing. Write the file again from its source.")]
    Missing(String),
    #[error("a binary array is damaged ({0}). Copy or convert the file again.")]
    DamagedArray(String),
    #[error("{0} is not supported. Convert the file again with `msconvert --mzML --zlib`.")]
    Unsupported(String),
    #[error(
        "{what} is beyond the limit of {limit}, so the file is probably damaged. Convert it again."
    )]
    TooLarge { what: &'static str, limit: usize },
    /// [`Error`] adds the command, which has the file's name.
    #[error("{0}. Convert it with ProteoWizard:")]
    Thermo(String),
    #[error(
        "it is incomplete, damaged or still being written ({0}). Copy it again once the run has \
         ended, or convert it with ProteoWizard:"
    )]
    DamagedThermo(String),
}

impl Fault {
    pub(crate) fn bad_value(name: &str, value: &str, expected: &'static str) -> Self {
        let value = value.chars().take(MAX_QUOTED_CHARS).collect();
        Self::BadValue { name: name.to_owned(), value, expected }
    }

    /// Decompressors report through `io::Error`; tell their faults from the file system's.
    pub(crate) fn from_io(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Truncated,
            io::ErrorKind::FileTooLarge => Self::UnpacksTooFar,
            io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => {
                Self::DamagedArchive(error.to_string())
            }
            kind => Self::Unreadable(io::Error::new(kind, error.to_string())),
        }
    }
}
