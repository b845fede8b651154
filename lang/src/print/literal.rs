//! Strings, characters, symbols and identifiers, with their escapes.

use super::page::{Page, Printed};
use crate::{Sym, syntax};

fn escape(character: char, quote: char) -> Option<String> {
    Some(match character {
        '\0' => "\\0".into(),
        '\n' => "\\n".into(),
        '\r' => "\\r".into(),
        '\t' => "\\t".into(),
        '\x0b' => "\\v".into(),
        '\\' => "\\\\".into(),
        _ if character == quote => format!("\\{quote}"),
        _ if character.is_ascii_control() => format!("\\x{:02X}", u32::from(character)),
        // Six digits, the most that the reader takes, so that a digit after it stays apart.
        _ if character.is_control() || character == '\u{feff}' => {
            format!("\\U+{:06X}", u32::from(character))
        }
        _ => return None,
    })
}

/// Whether a symbol can be written `name: value`, or after a dot.
pub(super) fn is_plain_key(sym: Sym) -> bool {
    let name = sym.as_str();
    name.as_bytes() == sym.as_bytes()
        && name.starts_with(|first: char| !first.is_ascii_digit())
        && syntax::name_len(name) == name.len()
}

impl Page {
    pub(super) fn string(&mut self, bytes: &[u8]) -> Printed {
        self.put("\"")?;
        self.escaped(bytes)?;
        self.put("\"")
    }

    pub(super) fn escaped(&mut self, bytes: &[u8]) -> Printed {
        // What lies past the bound is never shown, and may be gigabytes.
        let shown = &bytes[..bytes.len().min(self.room().saturating_add(8))];
        for chunk in shown.utf8_chunks() {
            let (text, mut start) = (chunk.valid(), 0);
            for (at, character) in text.char_indices() {
                let interpolates = character == '#' && text[at + 1..].starts_with('{');
                if let Some(escaped) =
                    if interpolates { Some("\\#".into()) } else { escape(character, '"') }
                {
                    self.put(&text[start..at])?;
                    self.put(&escaped)?;
                    start = at + character.len_utf8();
                }
            }
            self.put(&text[start..])?;
            chunk.invalid().iter().try_for_each(|byte| self.put(&format!("\\x{byte:02X}")))?;
        }
        Ok(())
    }

    pub(super) fn character(&mut self, character: char) -> Printed {
        self.put(&format!("'{}'", escape(character, '\'').unwrap_or_else(|| character.into())))
    }

    pub(super) fn symbol(&mut self, sym: Sym) -> Printed {
        let name = sym.as_str();
        let is_text = !name.is_empty() && name.as_bytes() == sym.as_bytes();
        let module_len = syntax::module_len(name);
        if is_text && module_len > 0 && matches!(&name[module_len..], "" | "[]" | "*") {
            return self.put(name);
        }
        self.put(":")?;
        if is_text && syntax::symbol_len(name) == name.len() {
            self.put(name)
        } else {
            self.string(sym.as_bytes())
        }
    }

    /// `name: ` before a value.
    pub(super) fn key(&mut self, key: Sym) -> Printed {
        if is_plain_key(key) {
            self.put(key.as_str())?
        } else {
            self.string(key.as_bytes())?
        }
        self.put(": ")
    }

    pub(super) fn ident(&mut self, module: Option<Sym>, name: Sym) -> Printed {
        if let Some(module) = module.filter(|&module| module != crate::sym!("KC3")) {
            self.symbol(module)?;
            self.put(".")?;
        }
        let text = name.as_str();
        let is_operator = text == ";"
            || text == "+i"
            || (!text.is_empty() && text.chars().all(syntax::is_operator_char));
        if is_operator || (is_plain_key(name) && !name.is_module()) {
            return self.put(text);
        }
        self.put("_")?;
        self.string(name.as_bytes())
    }
}
