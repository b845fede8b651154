//! Which characters make up names and operators. The reader and the printer both go by this.

pub fn is_operator_char(character: char) -> bool {
    matches!(
        character,
        '+' | '-'
            | '*'
            | '/'
            | '%'
            | '<'
            | '>'
            | '='
            | '!'
            | '&'
            | '|'
            | '^'
            | '~'
            | '@'
            | '$'
            | '←'
            | '→'
    )
}

pub(crate) fn is_curly_quote(character: char) -> bool {
    matches!(character, '‘' | '’' | '“' | '”' | '„')
}

pub fn is_space(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}')
}

pub fn is_name_char(character: char) -> bool {
    if character.is_ascii() {
        character.is_ascii_alphanumeric() || character == '_'
    } else {
        !(is_space(character)
            || character.is_control()
            || is_curly_quote(character)
            || is_operator_char(character))
    }
}

/// The length of the name that starts `text`. A hyphen between letters belongs to it, and so does
/// a final `?` or `!`.
pub fn name_len(text: &str) -> usize {
    let mut characters = text.char_indices().peekable();
    let mut previous: Option<char> = None;
    while let Some((at, character)) = characters.next() {
        let next = characters.peek().map(|&(_, next)| next);
        match character {
            _ if is_name_char(character) => {}
            '-' if previous.is_some_and(char::is_alphabetic)
                && next.is_some_and(char::is_alphabetic) => {}
            '?' if previous.is_some() => return at + 1,
            '!' if previous.is_some() && next != Some('=') => return at + 1,
            _ => return at,
        }
        previous = Some(character);
    }
    text.len()
}

/// The length of the `A.B.C` that starts `text`, with any `[]` or `*` of a type left out.
pub(crate) fn module_len(text: &str) -> usize {
    let mut len = 0;
    loop {
        let rest = &text[len..];
        let Some(part) = (if len == 0 { Some(rest) } else { rest.strip_prefix('.') }) else {
            return len;
        };
        if !part.starts_with(|first: char| first.is_uppercase() && is_name_char(first)) {
            return len;
        }
        len += rest.len() - part.len() + part.find(|it| !is_name_char(it)).unwrap_or(part.len());
    }
}

/// The length of the symbol, written without quotes, that follows a colon.
pub(crate) fn symbol_len(text: &str) -> usize {
    let operator = text.find(|it| !is_operator_char(it)).unwrap_or(text.len());
    operator + name_len(&text[operator..])
}
