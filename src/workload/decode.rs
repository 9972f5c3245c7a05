//! Reading a text file as editors and spreadsheets save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::bad_input;
use crate::error::BadInput;

/// A file's text, with no byte-order mark, no NUL, and `\n` at each line's end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Text {
    pub content: String,
    /// Set when the encoding had to be guessed.
    pub warning: Option<String>,
}

/// Reads UTF-8, UTF-16 or Windows-1252 text of at most `max_mib` mebibytes. Errors name the file.
pub fn read_text(path: &Path, max_mib: u64) -> Result<Text, BadInput> {
    let text = read_bytes(path, max_mib).and_then(|bytes| decode(&bytes));
    text.map_err(|cause| BadInput(format!("{}: {cause}", path.display())))
}

fn read_bytes(path: &Path, max_mib: u64) -> Result<Vec<u8>, BadInput> {
    let unreadable = |cause| BadInput(format!("cannot be read: {cause}; check the path"));
    let limit = max_mib << 20;
    let file = File::open(path).map_err(unreadable)?;
    let size = file.metadata().map_err(unreadable)?.len();
    let mut bytes = Vec::new();
    // A pipe has no size, so the read is bounded too.
    if size <= limit {
        file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if size.max(bytes.len() as u64) > limit {
        bad_input!("the file is larger than the limit of {max_mib} MiB; split or shorten it");
    }
    Ok(bytes)
}

pub(super) fn decode(bytes: &[u8]) -> Result<Text, BadInput> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        bad_input!("this is a workbook or an archive, not text; save the sheet as CSV");
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((unmarked_encoding(bytes), 0));
    let (content, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let (content, warning) = if !malformed {
        (content, None)
    } else if encoding == UTF_8 && mark == 0 {
        let warning = "the file is not UTF-8, so it is read as Windows-1252; \
                       if names look wrong, save it as UTF-8";
        (with_code_page(bytes).into(), Some(warning.into()))
    } else {
        bad_input!("the file begins as {} but is not; save it as UTF-8", encoding.name());
    };
    // DOS tools end a file with Ctrl-Z, and a file saved twice can have two marks.
    let content = content.trim_end_matches(['\x1a', '\0']).trim_start_matches('\u{feff}');
    if content.contains('\0') {
        bad_input!("the file is binary, not text; save it as UTF-8");
    }
    Ok(Text { content: content.replace("\r\n", "\n").replace('\r', "\n"), warning })
}

/// One stray byte must not spoil the rest, so what is valid UTF-8 is kept.
fn with_code_page(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    text
}

/// Mostly-ASCII text in UTF-16 has a zero in most high bytes.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    let units = || bytes.chunks_exact(2).take(256);
    let mostly_zero =
        |side: usize| 2 * units().filter(|unit| unit[side] == 0).count() > units().len();
    match (mostly_zero(0), mostly_zero(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            "5 µs\nb\n".into(),
            "\u{feff}5 µs\r\nb\r\n\x1a".into(),
            "5 µs\rb\r".into(),
            utf16("\u{feff}5 µs\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}5 µs\nb\n", u16::to_be_bytes),
            utf16("5 µs\nb\n", u16::to_le_bytes),
            utf16("5 µs\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes), Ok(Text { content: "5 µs\nb\n".into(), warning: None }));
        }
    }

    #[test]
    fn a_guessed_code_page_is_announced() {
        let text = decode(b"5 \xb5s, 6 \xc2\xb5s").unwrap();
        assert_eq!(text.content, "5 µs, 6 µs");
        assert!(text.warning.unwrap().contains("Windows-1252"));
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for (bytes, cause) in [
            (&b"PK\x03\x04rest"[..], "as CSV"),
            (b"\x7fELF\x02\0\x01\x01rest", "binary"),
            (b"\xff\xfea\0b", "UTF-16LE"),
        ] {
            assert!(decode(bytes).unwrap_err().0.contains(cause), "{cause}");
        }
    }

    #[test]
    fn the_size_limit_is_exact_and_holds_for_a_stream() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 20).unwrap();
        assert!(read_text(file.path(), 1).is_ok());
        file.as_file().set_len((1 << 20) + 1).unwrap();
        for path in [file.path(), Path::new("/dev/zero")] {
            assert!(read_text(path, 1).unwrap_err().0.contains("limit of 1 MiB"));
        }
    }
}
