//! The lines of peaks in a spectral library.

/// An m/z and an intensity.
pub type Peak = (f32, f32);

/// Adds a line's peaks to `peaks`, or returns false if it does not begin with one.
///
/// Several peaks may share a line if semicolons, brackets or colons set them apart. Numbers after a
/// peak that nothing sets apart may be peaks or further columns, so their pairs go to `doubtful`.
pub fn read_peaks(line: &str, peaks: &mut Vec<Peak>, doubtful: &mut Vec<Peak>) -> bool {
    let Some((peak, mut rest)) = pair(line) else { return false };
    peaks.push(peak);
    let has_colon = || line[..line.len() - rest.len()].contains(':');
    let is_set_apart = !rest.is_empty() && (line.starts_with(['(', '[', '{']) || has_colon());
    while !rest.is_empty() {
        if let Some((peak, after)) = pair(rest) {
            if is_set_apart || rest.trim_ascii_start().starts_with(';') {
                peaks.push(peak);
            } else {
                doubtful.push(peak);
            }
            rest = after;
        } else {
            rest = after_annotation(rest);
        }
    }
    true
}

/// From the next semicolon that is outside quotes.
fn after_annotation(text: &str) -> &str {
    let mut is_quoted = false;
    let end = text.bytes().enumerate().position(|(at, byte)| {
        is_quoted ^= byte == b'"';
        byte == b';' && !is_quoted && at > 0
    });
    end.map_or("", |end| &text[end..])
}

fn pair(text: &str) -> Option<(Peak, &str)> {
    let start = text.trim_start_matches([' ', '\t', ',', ';', '(', ')', '[', ']', '{', '}']);
    let (mz, mz_mark, rest) = number(start)?;
    let second = rest.trim_start_matches([' ', '\t', ':', ',']);
    let (intensity, mark, after) = number(second)?;
    // In "138.07 1,000" and "138,07 1.000,5", a mark separates thousands.
    let has_one_mark = mz_mark.zip(mark).is_none_or(|(one, other)| one == other);
    let ends = matches!(
        after.as_bytes(),
        [] | [b' ' | b'\t' | b';' | b')' | b']' | b'}' | b'"', ..] | [b','] | [b',', b' ', ..]
    );
    (second.len() < rest.len() && has_one_mark && ends && mz >= 0.0)
        .then_some(((mz, intensity), after))
}

/// The number that the text begins with, its decimal point or comma, and the rest of the text.
fn number(text: &str) -> Option<(f32, Option<u8>, &str)> {
    let bytes = text.as_bytes();
    let digits =
        |from: usize| from + bytes[from..].iter().take_while(|b| b.is_ascii_digit()).count();
    let signed =
        |from: usize| digits(from + usize::from(matches!(bytes.get(from), Some(b'+' | b'-'))));
    let mut end = signed(0);
    let mark = match bytes[end..] {
        [mark @ b'.', ..] | [mark @ b',', b'0'..=b'9', ..] => Some(mark),
        _ => None,
    };
    if mark.is_some() {
        end = digits(end + 1);
    }
    if matches!(bytes.get(end), Some(b'e' | b'E')) {
        end = signed(end + 1);
    }
    let (written, rest) = text.split_at(end);
    let value: f32 =
        if mark == Some(b',') { written.replace(',', ".").parse() } else { written.parse() }
            .ok()?;
    value.is_finite().then_some((value, mark, rest))
}
