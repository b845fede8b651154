//! Where two values first differ, for a failed test.

use kc3_lang::{Value, View, print};

/// Bytes of a string that are shown on each side of its first difference.
const CONTEXT: usize = 20;
const MOST_STEPS: usize = 100;

/// A step of the path, and what each side has there.
type Step<'a> = (String, [Option<&'a Value>; 2]);

fn in_sequences<'a>(
    mut left: impl Iterator<Item = &'a Value>,
    mut right: impl Iterator<Item = &'a Value>,
) -> Option<Step<'a>> {
    let pairs = std::iter::repeat_with(|| [left.next(), right.next()]);
    let mut pairs = pairs.take_while(|pair| *pair != [None, None]).enumerate();
    pairs.find(|(_, [left, right])| left != right).map(|(at, pair)| (format!("[{at}]"), pair))
}

fn step<'a>(left: &'a Value, right: &'a Value) -> Option<Step<'a>> {
    match (left.view(), right.view()) {
        (View::Tuple(left), View::Tuple(right)) => in_sequences(left.iter(), right.iter()),
        _ if left.is_list() && right.is_list() => in_sequences(left.items(), right.items()),
        (View::Struct(left), View::Struct(right)) if left.module() == right.module() => {
            let pair = |(key, value)| (format!(".{key}"), [Some(value), right.get(key)]);
            left.entries().map(pair).find(|(_, [left, right])| left != right)
        }
        (View::Map(left), View::Map(right)) => {
            let keys = left.entries().into_iter().chain(right.entries()).map(|(key, _)| key);
            let key = keys.filter(|key| left.get(key) != right.get(key)).min()?;
            Some((format!("[{}]", print::brief(&key)), [left.get(&key), right.get(&key)]))
        }
        _ => None,
    }
}

fn in_strings(left: &[u8], right: &[u8]) -> (usize, [String; 2]) {
    let same = left.iter().zip(right).take_while(|(left, right)| left == right).count();
    let around = |bytes: &[u8]| {
        let is_inside = |at: &usize| bytes.get(*at).is_some_and(|byte| byte & 0xc0 == 0x80);
        let boundary = |at: usize| (0..=at).rev().take(4).find(|at| !is_inside(at)).unwrap_or(at);
        let (start, end) =
            (boundary(same.saturating_sub(CONTEXT)), boundary(bytes.len().min(same + CONTEXT)));
        let dots = |is_cut: bool| if is_cut { "…" } else { "" };
        let text = Value::from_bytes(&bytes[start..end.max(start)]);
        format!("{}{text}{}", dots(start > 0), dots(end < bytes.len()))
    };
    (same, [around(left), around(right)])
}

/// `None` if they have no parts to compare.
pub(crate) fn first_difference(left: &Value, right: &Value) -> Option<String> {
    let (mut path, mut pair) = (String::new(), [Some(left), Some(right)]);
    for _ in 0..MOST_STEPS {
        let [Some(left), Some(right)] = pair else { break };
        let Some((more, inner)) = step(left, right) else { break };
        (path, pair) = (path + &more, inner);
    }
    let mut shown = pair.map(|side| side.map_or("nothing".to_owned(), print::brief));
    if let [Some(left), Some(right)] = pair.map(|side| side.and_then(Value::as_bytes)) {
        let same: usize;
        (same, shown) = in_strings(left, right);
        path += &format!("{}byte {same}", if path.is_empty() { "" } else { ", " });
    }
    (!path.is_empty()).then(|| format!("first at {path}: {} against {}", shown[0], shown[1]))
}
