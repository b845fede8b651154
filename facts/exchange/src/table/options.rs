//! What a user can settle about a table.

use crate::subjects::Subject;

/// What is `None` or empty is found from the file.
#[derive(Clone, Default)]
pub struct TableOptions {
    pub delimiter: Option<u8>,
    /// The format or the file's name promises tabs, so they are the delimiter if there are any.
    pub expects_tabs: bool,
    /// Whether quotes enclose cells, or are text.
    pub quotes: Option<bool>,
    /// `.` or `,`.
    pub decimal: Option<char>,
    /// 0 for a table without a header.
    pub header_line: Option<u64>,
    pub subject: Subject,
    /// Columns whose cells stay text.
    pub text: Vec<String>,
}
