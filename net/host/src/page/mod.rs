//! The page for a browser. It loads nothing from elsewhere, and writes facts only as text.

use crate::message::Reply;

const POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

pub(crate) fn file(path: &str) -> Option<Reply> {
    let (content_type, text) = match path {
        "/" => ("text/html", include_str!("index.html")),
        "/page.css" => ("text/css", include_str!("page.css")),
        "/page.js" => ("text/javascript", include_str!("page.js")),
        "/graph.js" => ("text/javascript", include_str!("graph.js")),
        _ => return None,
    };
    Some(Reply::whole(content_type, text).with_header("content-security-policy", POLICY))
}
