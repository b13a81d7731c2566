//! The XML layer that every format shares: events, attributes, limits and truncation.
//!
//! Namespace prefixes are dropped. Only the five predefined entities and character references
//! are expanded, so no external entity is ever resolved.

mod element;

use std::borrow::Cow;
use std::io::{BufRead, Read, Take};
use std::path::{Path, PathBuf};

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};

pub(crate) use self::element::{Element, number};
use crate::source::{self, Source};
use crate::{Error, Fault};

/// The longest tag or text, in bytes. The largest real arrays are a few tens of megabytes.
pub(crate) const MAX_ELEMENT_BYTES: usize = 256 << 20;
/// Far deeper than any of the schemas nests its elements.
pub(crate) const MAX_DEPTH: usize = 256;
/// The parser's messages may quote the input, so they are cut to so many characters.
const MAX_MESSAGE_CHARS: usize = 200;
/// A second document is looked for in so many bytes after the first, since it would follow at once.
const TRAILER_BYTES: u64 = 4096;

/// A format's state machine.
pub(crate) trait Handler {
    fn start(&mut self, element: &Element) -> Result<(), Fault>;
    fn end(&mut self, name: &str) -> Result<(), Fault>;
    /// Where the current element's text goes, if it is wanted.
    fn text(&mut self) -> Option<&mut String> {
        None
    }
    /// Whether the current element has a long text that is not wanted.
    fn skips_text(&self) -> bool {
        false
    }
    /// The record being read, for messages.
    fn place(&self) -> Option<String>;
}

pub(crate) fn malformed(error: impl ToString) -> Fault {
    Fault::Malformed(error.to_string().chars().take(MAX_MESSAGE_CHARS).collect())
}

pub(crate) struct Document {
    path: PathBuf,
    reader: quick_xml::Reader<Take<Source>>,
    buffer: Vec<u8>,
    depth: usize,
    /// Whether the last event was a tag, so that quick-xml has read nothing beyond it.
    after_tag: bool,
    root: BytesStart<'static>,
}

impl Document {
    /// Read up to and including the root's start tag. `expected` names the formats for messages.
    pub fn open(path: &Path, expected: &'static str) -> Result<Self, Error> {
        let source = source::open(path).map_err(|fault| Error::new(path, None, fault))?;
        Self::new(path, source, expected)
    }

    pub fn new(path: &Path, mut source: Source, expected: &'static str) -> Result<Self, Error> {
        let error = |fault| Error::new(path, None, fault);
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
        Ok(Self { path: path.to_owned(), reader, buffer, depth, after_tag: true, root })
    }

    pub fn root(&self) -> Element<'_> {
        Element::new(&self.root)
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
        if self.after_tag {
            self.take_plain_text(handler)?;
            self.take_empty_elements(handler)?;
        }
        let event = next_event(&mut self.reader, &mut self.buffer)?;
        self.after_tag = matches!(event, Event::Start(_) | Event::Empty(_) | Event::End(_));
        match event {
            Event::Start(start) => {
                self.depth += 1;
                if self.depth > MAX_DEPTH {
                    return Err(Fault::TooLarge {
                        what: "the nesting of elements",
                        limit: MAX_DEPTH,
                    });
                }
                handler.start(&Element::new(&start))
            }
            Event::Empty(start) => {
                let element = Element::new(&start);
                handler.start(&element)?;
                handler.end(element.name())
            }
            Event::End(end) => {
                self.depth -= 1;
                handler.end(end.local_name().into_inner())?;
                if self.depth == 0 { self.drain() } else { Ok(()) }
            }
            other => characters(&other)?.map_or(Ok(()), |text| append(handler, &text)),
        }
    }

    /// Arrays are long texts without entities, which need not pass through quick-xml's buffer.
    fn take_plain_text(&mut self, handler: &mut impl Handler) -> Result<(), Fault> {
        self.reader.get_mut().set_limit(MAX_ELEMENT_BYTES as u64);
        let mut stream = self.reader.stream();
        while handler.text().is_some() || handler.skips_text() {
            let buffer = stream.fill_buf().map_err(|error| Fault::from_io(&error))?;
            let length = memchr::memchr2(b'<', b'&', buffer).unwrap_or(buffer.len());
            if !handler.skips_text() {
                let Ok(text) = str::from_utf8(&buffer[..length]) else { break };
                append(handler, text)?;
            }
            if length == 0 {
                break;
            }
            stream.consume(length);
        }
        Ok(())
    }

    /// Most of a file is indented `<cvParam .../>` lines. Taking them straight from the read buffer
    /// is twice as fast as quick-xml's two events for each; all that is less plain is left to it.
    fn take_empty_elements(&mut self, handler: &mut impl Handler) -> Result<(), Fault> {
        self.reader.get_mut().set_limit(MAX_ELEMENT_BYTES as u64);
        let mut stream = self.reader.stream();
        while handler.text().is_none() {
            let buffer = stream.fill_buf().map_err(|error| Fault::from_io(&error))?;
            let (mut rest, length) = (buffer.trim_ascii_start(), buffer.len());
            let parameter = parameter_tag(rest);
            if let Some((tag, after)) = parameter {
                let element = Element::new(tag);
                handler.start(&element)?;
                handler.end(element.name())?;
                rest = after;
            }
            let (taken, more) = (length - rest.len(), parameter.is_some());
            stream.consume(taken);
            if !more {
                break;
            }
        }
        Ok(())
    }

    /// A gzip stream checks its checksum only when it is read to its end.
    fn drain(&mut self) -> Result<(), Fault> {
        let (stream, mut start) = (self.reader.get_mut(), Vec::new());
        let failed = |error| Fault::from_io(&error);
        stream.take(TRAILER_BYTES).read_to_end(&mut start).map_err(failed)?;
        refuse_second_document(&start)?;
        std::io::copy(stream, &mut std::io::sink()).map(drop).map_err(failed)
    }
}

/// Files joined end to end would be read as the first alone. Other bytes after the root do no harm.
pub(crate) fn refuse_second_document(rest: &[u8]) -> Result<(), Fault> {
    let rest = rest.trim_ascii_start();
    match rest.strip_prefix(b"\xef\xbb\xbf").unwrap_or(rest) {
        [b'<', b'?', b'x', b'm', b'l', b' ', ..] => Err(Fault::SecondDocument),
        [b'<', letter, ..] if letter.is_ascii_alphabetic() => Err(Fault::SecondDocument),
        _ => Ok(()),
    }
}

/// The inside of a leading `<cvParam .../>` or `<userParam .../>`, and what follows it. A value
/// cannot hold `<`, so a `>` that is followed by one closes the tag.
fn parameter_tag(bytes: &[u8]) -> Option<(&str, &[u8])> {
    if !(bytes.starts_with(b"<cvParam ") || bytes.starts_with(b"<userParam ")) {
        return None;
    }
    let (tag, after) = bytes.split_at(memchr::memchr(b'>', bytes)? + 1);
    let tag =
        tag[1..].strip_suffix(b"/>").filter(|_| after.trim_ascii_start().starts_with(b"<"))?;
    Some((str::from_utf8(tag).ok()?, after))
}

/// The text that an event stands for, whether it is plain, CDATA or a reference.
pub(crate) fn characters<'a>(event: &'a Event) -> Result<Option<Cow<'a, str>>, Fault> {
    Ok(Some(match event {
        Event::Text(text) => Cow::Borrowed(&**text),
        Event::CData(text) => Cow::Borrowed(&**text),
        Event::GeneralRef(entity) => match entity.resolve_char_ref().map_err(malformed)? {
            Some(character) => character.to_string().into(),
            None => resolve_predefined_entity(entity)
                .ok_or_else(|| malformed(format!("unknown entity &{};", &**entity)))?
                .into(),
        },
        _ => return Ok(None),
    }))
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
pub(crate) fn next_event<'b>(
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
