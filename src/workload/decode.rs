//! Reading a text file as editors and spreadsheets save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};

use crate::bad_input;
use crate::error::BadInput;

/// The detector knows languages, and a table has too few words to show one. This top-level domain
/// makes it expect Western Europe's code page.
const REGION: &[u8] = b"fr";
/// The bytes of `µs` in Windows-1252 are a common character in Big5, and a few of them outweigh
/// [`REGION`]. So the detector sees this after the file: no East Asian code page allows its bytes.
const NOT_EAST_ASIAN: &str = "\n\u{2013}\n";

/// A file's text, with no byte-order mark, no NUL, and `\n` at each line's end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Text {
    pub content: String,
    /// Set when the encoding had to be guessed.
    pub warning: Option<String>,
}

/// Reads text of at most `max_mib` mebibytes. Errors name the file.
pub fn read_text(path: &Path, max_mib: u64) -> Result<Text, BadInput> {
    let text = read_bytes(path, max_mib).and_then(|bytes| decode(&bytes));
    text.map_err(|cause| BadInput(format!("{}: {cause}", path.display())))
}

fn read_bytes(path: &Path, max_mib: u64) -> Result<Vec<u8>, BadInput> {
    let unreadable = |cause| BadInput(format!("cannot be read: {cause}; check the path"));
    let limit = max_mib << 20;
    let file = File::open(path).map_err(unreadable)?;
    let mut bytes = Vec::new();
    // A pipe has no size, so it is the read that is bounded.
    file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > limit {
        bad_input!("the file is larger than the limit of {max_mib} MiB; split or shorten it");
    }
    Ok(bytes)
}

pub(super) fn decode(bytes: &[u8]) -> Result<Text, BadInput> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        bad_input!("this is a workbook or an archive, not text; save the sheet as CSV");
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, false);
    detector.feed(NOT_EAST_ASIAN.as_bytes(), true);
    // A byte-order mark overrules the guess.
    let (content, encoding, malformed) =
        detector.guess(Some(REGION), Utf8Detection::Allow).decode(bytes);
    let name = encoding.name();
    if malformed {
        bad_input!("the file begins as {name} but is not; save it as UTF-8");
    }
    // DOS tools end a file with Ctrl-Z, and a file saved twice can have two marks.
    let content = content.trim_end_matches(['\x1a', '\0']).trim_start_matches('\u{feff}');
    if content.contains('\0') {
        bad_input!("the file is binary, or UTF-16 with no byte-order mark; save it as UTF-8");
    }
    let warning = encoding.is_single_byte().then(|| {
        format!(
            "the file is not UTF-8, so it is read as {name}; if names look wrong, save it as UTF-8"
        )
    });
    Ok(Text { content: content.replace("\r\n", "\n").replace('\r', "\n"), warning })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for bytes in [
            "5 µs\nb\n".into(),
            "\u{feff}5 µs\r\nb\r\n\x1a".into(),
            "5 µs\rb\r".into(),
            utf16("\u{feff}5 µs\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}5 µs\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes), Ok(Text { content: "5 µs\nb\n".into(), warning: None }));
        }
    }

    #[test]
    fn a_western_spreadsheet_reads_right_however_short_or_long_and_the_guess_is_announced() {
        let names = ["a", "é", "señal", "arrêt", "contrôle", "Größe", "Ølpumpe", "cœur", "20°C"];
        let rows = ["@,5µs", "@,500µs,900µs\n", "@;wcet (µs)\n", "@;1\u{a0}500 µs\n", "@ à,5ms\n"];
        for (name, row) in names.iter().flat_map(|name| rows.map(|row| (name, row))) {
            for count in [1, 3, 100] {
                let content = row.replace('@', name).repeat(count);
                let text = decode(&encoding_rs::WINDOWS_1252.encode(&content).0).unwrap();
                assert_eq!(text.content, content);
                assert!(text.warning.unwrap().contains("read as windows-1252"), "{content}");
                assert_eq!(decode(content.as_bytes()), Ok(Text { content, warning: None }));
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for (bytes, cause) in [
            (&b"PK\x03\x04rest"[..], "as CSV"),
            (b"\x7fELF\x02\0\x01\x01rest", "binary"),
            (b"\xff\xfea\0b", "UTF-16LE"),
            (b"\xef\xbb\xbf5 \xb5s", "UTF-8 but is not"),
            (&utf16("5 µs\n", u16::to_le_bytes), "no byte-order mark"),
            (&utf16("5 ms\n", u16::to_be_bytes), "no byte-order mark"),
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
