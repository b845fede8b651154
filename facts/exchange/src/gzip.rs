//! Input that is packed with gzip.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use kc3_lang::{Fault, FaultKind};

/// Writes what the file holds to `out`, and gives true; or gives false if it is not gzipped.
pub fn unpack(path: &Path, most_bytes: u64, out: &mut dyn Write) -> Result<bool, Fault> {
    let mut file = BufReader::new(File::open(path)?);
    if !file.fill_buf()?.starts_with(&[0x1f, 0x8b, 8]) {
        return Ok(false);
    }
    let mut content = MultiGzDecoder::new(file).take(most_bytes.saturating_add(1));
    match io::copy(&mut content, out) {
        Ok(bytes) if bytes <= most_bytes => Ok(true),
        Ok(_) => {
            Err(Fault::new(FaultKind::Limit, format!("unpacked, it is over {most_bytes} bytes")))
        }
        Err(error) if error.raw_os_error().is_some() => Err(error.into()),
        Err(error) => {
            Err(Fault::new(FaultKind::Syntax, format!("the gzip data is damaged: {error}")))
        }
    }
}
