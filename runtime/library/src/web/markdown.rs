//! CommonMark, as the C implementation writes it.

use super::bounded;
use crate::module::Module;
use kc3_lang::{Fault, Value};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use pulldown_cmark::{CowStr, Event, Parser, Tag, TagEnd, html};

pub(crate) static MARKDOWN: Module = Module {
    name: "Markdown",
    builtins: &[
        Builtin::heavy("to_html_str(s)", "The HTML of plain CommonMark. Raw HTML is kept.", |a| {
            to_html(Parser::new(&source(&a[0])?))
        }),
        Builtin::heavy(
            "to_safe_html_str(s)",
            "The same for users' text: raw HTML stays text, and a link leads only to a path, `http`, `https` or `mailto`.",
            |a| to_html(Parser::new(&source(&a[0])?).map(disarm)),
        ),
        Builtin::heavy(
            "titles(s)",
            "For each heading, its number as in `1.2.`, a space and its first run of text.",
            |a| Ok(titles(&source(&a[0])?)),
        ),
    ],
    source: "",
};

/// CommonMark replaces NUL, which leaves that free to mark places in the HTML.
fn source(text: &Value) -> Result<String, Fault> {
    Ok(String::from_utf8_lossy(text.bytes()?)
        .trim_start_matches('\u{feff}')
        .replace('\0', "\u{fffd}"))
}

/// `pulldown-cmark` leaves `"` in text, and ends empty tags with ` />`. The first is marked to be
/// replaced, and the second is marked where it is the author's own.
fn to_html<'a>(events: impl Iterator<Item = Event<'a>>) -> Result<Value, Fault> {
    let quotes =
        |text: CowStr<'a>| if text.contains('"') { text.replace('"', "\0q").into() } else { text };
    let marked = events.map(|event| match event {
        Event::Text(text) => Event::Text(quotes(text)),
        Event::Code(text) => Event::Code(quotes(text)),
        Event::Html(raw) => Event::Html(raw.replace(" />", " \0/>").into()),
        Event::InlineHtml(raw) => Event::InlineHtml(raw.replace(" />", " \0/>").into()),
        event => event,
    });
    let mut page = String::new();
    html::push_html(&mut page, marked);
    bounded(page.replace(" />", ">").replace("\0q", "&quot;").replace('\0', ""))
}

fn disarm(mut event: Event<'_>) -> Event<'_> {
    match event {
        Event::Html(raw) | Event::InlineHtml(raw) => return Event::Text(raw),
        Event::Start(Tag::HtmlBlock) => return Event::Start(Tag::Paragraph),
        Event::End(TagEnd::HtmlBlock) => return Event::End(TagEnd::Paragraph),
        Event::Start(Tag::Link { ref mut dest_url, .. } | Tag::Image { ref mut dest_url, .. }) => {
            let start = dest_url.split(['/', '?', '#']).next().unwrap_or_default();
            let is_known = |scheme: &str| {
                ["http", "https", "mailto"].iter().any(|it| scheme.eq_ignore_ascii_case(it))
            };
            if start.split_once(':').is_some_and(|(scheme, _)| !is_known(scheme)) {
                *dest_url = "".into();
            }
        }
        _ => {}
    }
    event
}

fn titles(source: &str) -> Value {
    let (mut counters, mut titles): (Vec<usize>, Vec<Value>) = Default::default();
    let mut events = Parser::new(source);
    while let Some(event) = events.next() {
        let Event::Start(Tag::Heading { level, .. }) = event else { continue };
        counters.resize(level as usize, 0);
        counters[level as usize - 1] += 1;
        let mut text = String::new();
        for event in events.by_ref() {
            match event {
                Event::Text(more) => text += &more,
                Event::Code(code) if text.is_empty() => {
                    text += &code;
                    break;
                }
                Event::End(TagEnd::Heading(_)) => break,
                _ if text.is_empty() => {}
                _ => break,
            }
        }
        let number: String = counters.iter().map(|counter| format!("{counter}.")).collect();
        titles.push(format!("{number} {text}").into());
    }
    Value::list(titles)
}
