//! The XML layer that every format shares: events, attributes, limits and truncation.
//!
//! Namespace prefixes are dropped. Only the five predefined entities and character references
//! are expanded, so no external entity is ever resolved.

use std::borrow::Cow;
use std::io::{BufRead, Read, Take};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use quick_xml::escape::{resolve_predefined_entity, unescape};
use quick_xml::events::{BytesStart, Event};

use crate::source::{self, Source};
use crate::{Error, Fault};

/// The longest tag or text, in bytes. The largest real arrays are a few tens of megabytes.
pub(crate) const MAX_ELEMENT_BYTES: usize = 256 << 20;
const MAX_DEPTH: usize = 256;

/// A format's state machine.
pub(crate) trait Handler {
    fn start(&mut self, element: &Element) -> Result<(), Fault>;
    fn end(&mut self, name: &str) -> Result<(), Fault>;
    /// Where the current element's text goes, if it is wanted.
    fn text(&mut self) -> Option<&mut String>;
    /// The record being read, for messages.
    fn place(&self) -> Option<String>;
}

pub(crate) struct Element<'a>(&'a BytesStart<'a>);

impl Element<'_> {
    pub fn name(&self) -> &str {
        self.0.local_name().into_inner()
    }

    pub fn get(&self, name: &str) -> Result<Option<Cow<'_, str>>, Fault> {
        for attribute in self.0.attributes().with_checks(false) {
            let attribute = attribute.map_err(malformed)?;
            if attribute.key.into_inner() == name {
                return Ok(Some(match attribute.value {
                    Cow::Borrowed(raw) => unescape(raw).map_err(malformed)?,
                    Cow::Owned(raw) => unescape(&raw).map_err(malformed)?.into_owned().into(),
                }));
            }
        }
        Ok(None)
    }

    /// The attribute's text, empty if it is absent.
    pub fn string(&self, name: &str) -> Result<String, Fault> {
        Ok(self.get(name)?.unwrap_or_default().into_owned())
    }

    pub fn require(&self, name: &str) -> Result<Cow<'_, str>, Fault> {
        let missing = || Fault::Missing(format!("the attribute {name} of <{}>", self.name()));
        self.get(name)?.ok_or_else(missing)
    }

    /// `None` if the attribute is absent or blank.
    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Fault> {
        self.get(name)?.map_or(Ok(None), |value| number(name, &value))
    }
}

/// `None` if the text is blank.
pub(crate) fn number<T: FromStr>(name: &str, text: &str) -> Result<Option<T>, Fault> {
    let text = text.trim();
    if text.is_empty() {
        return Ok(None);
    }
    text.parse().map(Some).map_err(|_| Fault::bad_value(name, text, "a valid number here"))
}

fn malformed(error: impl ToString) -> Fault {
    Fault::Malformed(error.to_string().chars().take(200).collect())
}

pub(crate) struct Document {
    path: PathBuf,
    reader: quick_xml::Reader<Take<Source>>,
    buffer: Vec<u8>,
    depth: usize,
    root: BytesStart<'static>,
}

impl Document {
    /// Read up to and including the root's start tag. `expected` names the formats for messages.
    pub fn open(path: &Path, expected: &'static str) -> Result<Self, Error> {
        let error = |fault| Error::new(path, None, fault);
        let mut source = source::open(path).map_err(error)?;
        let head = source.fill_buf().map_err(|cause| error(Fault::from_io(&cause)))?;
        let head = head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(head).trim_ascii_start();
        if head.first().is_some_and(|&byte| byte != b'<') {
            let found = "it does not start as XML".to_owned();
            return Err(error(Fault::WrongFormat { expected, found }));
        }
        let mut reader = quick_xml::Reader::from_reader(source.take(0));
        let mut buffer = Vec::new();
        let (root, depth) = loop {
            match next_event(&mut reader, &mut buffer).map_err(error)? {
                Event::Start(root) => break (root.into_owned(), 1),
                Event::Empty(root) => break (root.into_owned(), 0),
                _ => {}
            }
        };
        Ok(Self { path: path.to_owned(), reader, buffer, depth, root })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn root(&self) -> Element<'_> {
        Element(&self.root)
    }

    pub fn wrong_format(&self, expected: &'static str) -> Error {
        let found = format!("its root element is <{}>", self.root().name());
        Error::new(&self.path, None, Fault::WrongFormat { expected, found })
    }

    /// Give the handler one event. False once the root has closed.
    pub fn step(&mut self, handler: &mut impl Handler) -> Result<bool, Error> {
        if self.depth == 0 {
            return Ok(false);
        }
        self.dispatch(handler).map(|()| true).map_err(|fault| {
            let byte = format!("byte {}", self.reader.buffer_position());
            let place = handler.place().map_or(byte.clone(), |place| format!("{place} ({byte})"));
            Error::new(&self.path, Some(place), fault)
        })
    }

    fn dispatch(&mut self, handler: &mut impl Handler) -> Result<(), Fault> {
        match next_event(&mut self.reader, &mut self.buffer)? {
            Event::Start(start) => {
                self.depth += 1;
                if self.depth > MAX_DEPTH {
                    return Err(Fault::TooLarge {
                        what: "the nesting of elements",
                        limit: MAX_DEPTH,
                    });
                }
                handler.start(&Element(&start))
            }
            Event::Empty(start) => {
                let element = Element(&start);
                handler.start(&element)?;
                handler.end(element.name())
            }
            Event::End(end) => {
                self.depth -= 1;
                handler.end(end.local_name().into_inner())?;
                if self.depth == 0 { self.drain() } else { Ok(()) }
            }
            Event::Text(text) => append(handler, &text),
            Event::CData(text) => append(handler, &text),
            Event::GeneralRef(entity) => match entity.resolve_char_ref().map_err(malformed)? {
                Some(character) => append(handler, character.encode_utf8(&mut [0; 4])),
                None => match resolve_predefined_entity(&entity) {
                    Some(text) => append(handler, text),
                    None => Err(malformed(format!("unknown entity &{};", &*entity))),
                },
            },
            _ => Ok(()),
        }
    }

    /// A gzip stream checks its checksum only when it is read to its end.
    fn drain(&mut self) -> Result<(), Fault> {
        let rest = std::io::copy(self.reader.get_mut(), &mut std::io::sink());
        rest.map(drop).map_err(|error| Fault::from_io(&error))
    }
}

const TOO_LONG: Fault =
    Fault::TooLarge { what: "an element's length in bytes", limit: MAX_ELEMENT_BYTES };

fn append(handler: &mut impl Handler, text: &str) -> Result<(), Fault> {
    if let Some(target) = handler.text() {
        if target.len() + text.len() > MAX_ELEMENT_BYTES {
            return Err(TOO_LONG);
        }
        target.push_str(text);
    }
    Ok(())
}

/// The next event inside a document, where the end of the input is a fault.
fn next_event<'b>(
    reader: &mut quick_xml::Reader<Take<Source>>,
    buffer: &'b mut Vec<u8>,
) -> Result<Event<'b>, Fault> {
    buffer.clear();
    reader.get_mut().set_limit(MAX_ELEMENT_BYTES as u64);
    let event = reader.read_event_into(buffer);
    if reader.get_ref().limit() == 0 {
        return Err(TOO_LONG);
    }
    match event {
        Ok(Event::Eof) => Err(Fault::Truncated),
        Ok(event) => Ok(event),
        Err(quick_xml::Error::Io(error)) => Err(Fault::from_io(&error)),
        Err(error) => Err(match reader.get_mut().fill_buf() {
            Ok([]) if !matches!(error, quick_xml::Error::IllFormed(_)) => Fault::Truncated,
            _ => malformed(error),
        }),
    }
}
