//! Input that is packed with gzip.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use kc3_lang::{Fault, FaultKind};
use tempfile::NamedTempFile;

/// A temporary file with what this one holds, or `None` if it is not gzipped.
pub fn unpack(path: &Path, most_bytes: u64) -> Result<Option<NamedTempFile>, Fault> {
    let mut file = BufReader::new(File::open(path)?);
    if !file.fill_buf()?.starts_with(&[0x1f, 0x8b, 8]) {
        return Ok(None);
    }
    let mut content = MultiGzDecoder::new(file).take(most_bytes.saturating_add(1));
    let mut out = NamedTempFile::new()?;
    match io::copy(&mut content, &mut out) {
        Ok(bytes) if bytes <= most_bytes => Ok(Some(out)),
        Ok(_) => {
            Err(Fault::new(FaultKind::Limit, format!("unpacked, it is over {most_bytes} bytes")))
        }
        Err(error) if error.raw_os_error().is_some() => Err(error.into()),
        Err(error) => {
            Err(Fault::new(FaultKind::Syntax, format!("the gzip data is damaged: {error}")))
        }
    }
}
